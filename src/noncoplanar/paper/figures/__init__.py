"""The figures of the reproduction. Each draws what the result files say."""
