# OUT/metrics.csv, and the latest pictures in OUT/pictures.

csv: {}
