"""The correlator on simulated signals: its gate, and the paper's closing claims."""
