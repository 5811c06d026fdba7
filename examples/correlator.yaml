# A correlator's noise at 4 dB. It makes the paper's 0.4 ns on each delay, mostly in the antennas.
sigma_baseline_ns: 0.163
sigma_antenna_ns: 0.258
