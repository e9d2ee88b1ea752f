#!/usr/bin/env bash
# Runs the driver as a Slurm job, which submits the workers' jobs. With cdesb on the PATH:
#
#   sbatch deploy/driver.sbatch run LABELED UNLABELED --out DIR --cluster deploy/slurm.yaml
#
# A requeued job repeats the command, which resumes.
#
#SBATCH --job-name=cdesb-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --output=cdesb-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@180

cdesb "$@" &
driver=$!

# Returns once the driver has cancelled its workers' jobs.
stop_driver() {
    kill -TERM "$driver"
    wait "$driver"
}

# USR1 comes shortly before the time limit: go back into the queue, unless the work just finished.
trap 'stop_driver || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
trap 'stop_driver; exit' TERM
wait "$driver"
