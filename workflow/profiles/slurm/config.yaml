# snakemake --profile workflow/profiles/slurm [compare]
# Needs the "slurm" extra. Add your site's account and partition with, for example,
# --default-resources slurm_account=lab slurm_partition=short
executor: slurm
jobs: 100
# The most that one Slurm job asks for; a group's members take turns on these cores.
cores: 2
latency-wait: 60
rerun-incomplete: true
# A job of a second or two is not worth a place in the queue, so such jobs travel together.
groups:
  survey_baselines: preparation
  invert_grid: preparation
  simulate_caveats: preparation
  check_equations: preparation
  merge_batches: tables
  tabulate_covariances: tables
  check_agreement: tables
  check_claims: tables
  check_independent: verdict
  write_verdict: verdict
  draw_figure1: figures
  draw_figure2: figures
  draw_figure3: figures
  draw_figure3_sloping: figures
  draw_figure4: figures
  draw_figure5: figures
  draw_figure6: figures
  draw_checks: figures
  draw_beyond_paper: figures
  simulate_batch: trials
  simulate_family: families
  merge_families: generality_tables
  check_generality: generality_tables
  grade_generality_claims: generality_tables
  write_generality_verdict: generality_tables
  draw_generality_sign: generality_figures
  draw_generality_elevation: generality_figures
  draw_generality_departure: generality_figures
  draw_generality_flat: generality_figures
  map_errors: maps
  map_trust: maps
  draw_layout: layout_figures
  draw_ranking: layout_figures
  draw_error_by_elevation: layout_figures
  draw_antenna_loss: layout_figures
  simulate_level: signals
  simulate_silence: signals
  record_flash: signals
  map_flash: signals
  merge_levels: waveform_tables
  check_waveforms: waveform_tables
  check_waveform_claims: waveform_tables
  write_waveform_verdict: waveform_tables
  draw_waveform_noise: waveform_figures
  draw_waveform_peaks: waveform_figures
  draw_flash: waveform_figures
  simulate_instruments: instruments
  vary_known_sources: instruments
  check_calibration: calibration_tables
  write_calibration_verdict: calibration_tables
  draw_calibration_cases: calibration_figures
  draw_calibration_sources: calibration_figures
  map_flash_in_3d: flashes
  check_stations: stations_tables
  write_stations_verdict: stations_tables
  draw_stations_flash: stations_figures
  draw_stations_coverage: stations_figures
  draw_stations_errors: stations_figures
  # A campaign's recordings never share a Slurm job, since one failure fails its whole group.
  correlate: recording
  locate: recording
group-components:
  flashes: 8
  stations_figures: 3
  instruments: 10
  calibration_figures: 2
  families: 3
  generality_figures: 4
  signals: 8
  waveform_figures: 3
  preparation: 4
  figures: 9
  trials: 10
  maps: 8
  layout_figures: 20
