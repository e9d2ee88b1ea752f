# LSF: cdesb run LABELED UNLABELED --out DIR --cluster deploy/lsf.yaml
# docs/clusters.md lists every key.
system: lsf

# One job. Each core runs one worker.
cores: 8
memory: 16GB
walltime: "01:00:00"

# Jobs are added as the work needs them, up to this many workers in all.
max_workers: 128

# queue: normal
# account: my-project        # the project
# directives: ['-R "rusage[mem=16GB]"']
# interface: ib0             # the network between the driver and the workers
# shared_folder: ~/scratch   # for the keys; every node must see it. Default: the current folder
# log_folder: logs           # keep the workers' logs
# shell_prologue: |
#   module load python
