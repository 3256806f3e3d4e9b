"""The benchmark behind docs/performance.md. Every ratio compares two runs of one invocation."""
