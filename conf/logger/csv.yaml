# OUT/metrics.csv.

csv: {}
