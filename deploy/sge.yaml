# Grid Engine: cdesb run LABELED UNLABELED --out DIR --cluster deploy/sge.yaml
# docs/clusters.md lists every key.
system: sge

# One job. Each core runs one worker.
cores: 8
directives: [-pe smp 8]      # `qconf -spl` lists your parallel environments
memory: 16GB                 # asked for as mem_free, per slot
walltime: "01:00:00"

# Jobs are added as the work needs them, up to this many workers in all.
max_workers: 128

# queue: all.q
# account: my-project        # the project
# interface: ib0             # the network between the driver and the workers
# shared_folder: ~/scratch   # for the keys; every node must see it. Default: the current folder
# log_folder: logs           # keep the workers' logs
# shell_prologue: |
#   module load python
