# Settings for all studies. Change them here, or for one run with: --config trials=1e6 seed=2
# Paths are looked up in the working directory, then beside the Snakefile.

# --- The instrument, in every study but those of calibration and stations ---

# Noise of each delay on its own, in ns: one value, or a list with one per baseline (L0, L1, ...).
sigma_baseline_ns: 0.4
# Noise of each antenna, which enters all of its baselines: one value, or one per antenna.
sigma_antenna_ns: 0.0
# Speed of the wave.
speed_m_s: 299792458
# Averages use a pair of baselines if they cross at this angle or more,
min_crossing_deg: 10
# in a plane that tilts this much or less.
max_tilt_deg: 45
# The probability inside each error ellipse.
confidence: 0.9
# The same seed gives the same numbers, on any number of cores.
seed: 1

# --- Pinning the numbers of any one study, for CI ---

# A file of pinned numbers. The run fails if its own differ.
baseline: ""
# Where to pin this run's numbers, if it passes its own checks.
save_baseline: ""

# --- The reproduction: snakemake --cores 8 ---

# A CSV of 3 to 12 antennas with name,east_m,north_m,up_m or name,lat_deg,lon_deg,alt_m.
# The default is a stand-in, not the surveyed BIMAP-3D array.
array: workflow/layouts/stand-in-y.csv
# The source's east and north direction cosines.
alpha: 0.4
beta: 0.7
# Monte Carlo trials, 100 or more.
trials: 10000
# Trials in one job. Each job has its own random stream, so this too decides the numbers.
trials_per_job: 1000000
# Cells along each side of Figure 2's grid; 400 is a step of 0.005.
grid_points: 400
# Above 0, the figures are drawn for a journal, without titles and notes: 89 is one column, 183 two.
bare_figure_width_mm: 0

# --- The generality study: snakemake --cores 8 generality ---

# Random arrays in each of the three families. The paper's claims are tested at alpha and beta above.
generality_arrays: 200

# --- The comparison: snakemake --cores 8 compare. `noncoplanar design` shares its sources ---

# Array files. A layout is named after its file.
layouts:
  - workflow/layouts/stand-in-y.csv
  - workflow/layouts/flat-y.csv
  - workflow/layouts/right-triangle.csv
  - workflow/layouts/equilateral-triangle.csv
  - workflow/layouts/square.csv
  - workflow/layouts/hillside.csv
  - workflow/layouts/nmt-2012.csv
# The storms lie between these elevations,
min_elevation_deg: 10
max_elevation_deg: 90
# and clockwise from the first of these azimuths to the second. [330, 30] passes north.
azimuth_limits_deg: [0, 360]
# Their distance from the array's centroid: one value, or the nearest and the farthest.
source_range_m: 5000
# In place of those four, a table of sources: a CSV, as from triangulate, or an LMA file.
source_table: ""
# For that table: the latitude, longitude and height from which local metres count, if needed.
site_origin: []
# What locate will be told: the nearest and farthest range, between which it fits the curvature,
range_limits_m: [2000, 20000]
# and whether sources lie on the sky's side of the antennas' plane.
above_array_plane: false
# The survey's errors: the standard deviation of each position along any axis, and of each cable delay.
# If either is above 0, a layout's own columns of these names override both, row by row.
sigma_position_m: 0.0
sigma_cable_ns: 0.0
# Simulated sources for the decision. Its standard errors fall as the square root of this.
decision_sources: 20000
# Decide again at each value, as in "scale=0.5,1,2", "height_m:A0=0,10" or "sigma_antenna_ns=0.1,0.3".
sweep: ""
# With false, only the decision is made: no sky maps, and no ranking.csv.
sky_maps: true
# Monte Carlo trials in each cell of the map of where ellipses can be trusted for plane waves.
trust_trials: 4000

# --- The waveform study: snakemake --cores 8 waveforms ---

# Windows at each signal-to-noise ratio. The study takes the reproduction's array and source.
waveform_windows: 10000

# --- The calibration study: snakemake --cores 8 calibration ---

# Simulated instruments, half of them on slopes. Of the settings above, the study takes only seed.
calibration_instruments: 240

# --- The study of two stations: snakemake --cores 8 stations. It too takes only seed from above ---

# For the maps of error: how far the second station is east of the first, north of it, and higher.
second_station_m: [11500, 0, 0]
# For the maps of error: the σ of a direction along each axis, and of a difference in time.
sigma_direction_deg: 0.1
sigma_time_s: 1.0e-7
# Simulated sources in each test of coverage and of matching.
station_sources: 20000
