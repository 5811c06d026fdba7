# Low storms to the south-west, which is uphill.
azimuth_limits_deg: [200, 250]
min_elevation_deg: 10
max_elevation_deg: 45
source_range_m: 8000
# What locate will be told of their range.
range_limits_m: [3000, 15000]
# A correlator's 0.4 ns on each delay, of which most belongs to the antennas.
sigma_antenna_ns: 0.258
sigma_baseline_ns: 0.163
