# Every key of the release, each away from its default.
sigma_baseline_ns: [0.4, 0.3, 0.5, 0.4, 0.35, 0.45]
sigma_antenna_ns: 0.1
speed_m_s: 2.997e8
min_crossing_deg: 12
max_tilt_deg: 40
confidence: 0.8
seed: 5
array: site.csv
alpha: -0.3
beta: 0.5
trials: 300
trials_per_job: 200
grid_points: 20
layouts: [site.csv]
min_elevation_deg: 15
source_range_m: 8000
trust_trials: 100
