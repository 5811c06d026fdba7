"""The figures of the waveform study. Each draws what the result files say."""
