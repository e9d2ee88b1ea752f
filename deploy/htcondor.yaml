# HTCondor, with a shared file system: cdesb run LABELED UNLABELED --out DIR --cluster deploy/htcondor.yaml
# docs/clusters.md lists every key.
system: htcondor

# One job. Each core runs one worker.
cores: 1                     # small jobs find a slot soonest
memory: 2GB
walltime: "01:00:00"

# Jobs are added as the work needs them, up to this many workers in all.
max_workers: 128

# account: group_physics     # the accounting group
# directives: ['requirements = (Arch == "X86_64")']
# interface: ib0             # the network between the driver and the workers
# shared_folder: ~/scratch   # for the keys; every node must see it. Default: the current folder
# log_folder: logs           # keep the workers' logs
# shell_prologue: |
#   module load python
