# Settings for every user of this host. A user's own ~/.config/facetfs/config.yaml, the environment
# and flags win over them.

# store: s3://builds/facetfs
# cache_size: 50GiB
# contributor: {name: Build farm, email: builds@example.com}
