# The example service's streams. The servers come from WRITEBEHIND_KAFKA_BROKERS and
# WRITEBEHIND_POSTGRES_URL.
streams:
  scores:
    partitions: 6
  pageviews:
    partitions: 6
    merge: {views: add, last_seen: max}
