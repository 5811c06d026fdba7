"""The figures of the comparison. Each draws what the result files say."""
