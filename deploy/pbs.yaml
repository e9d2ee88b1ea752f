# PBS Pro or OpenPBS: cdesb run LABELED UNLABELED --out DIR --cluster deploy/pbs.yaml
# docs/clusters.md lists every key.
system: pbs

# One job. Each core runs one worker.
cores: 8
memory: 16GB
walltime: "01:00:00"

# Jobs are added as the work needs them, up to this many workers in all.
max_workers: 128

# queue: workq
# account: my-project
# directives: [-l place=free]
# interface: ib0             # the network between the driver and the workers
# shared_folder: ~/scratch   # for the keys; every node must see it. Default: the current folder
# log_folder: logs           # keep the workers' logs
# shell_prologue: |
#   module load python
