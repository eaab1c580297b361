"""Finding anomalies: gauges, novelty at several time scales, order and alarms."""
