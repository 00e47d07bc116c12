import tqdm

# The first download of a model shows a bar, whose monitor thread would count as a leak.
tqdm.tqdm.monitor_interval = 0
