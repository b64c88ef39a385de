# A site's settings for every job that bilatdask gives to Slurm.
# Copy it to ~/.config/dask/, or to /etc/dask/ for all users.
jobqueue:
  slurm:
    # Lines that run before the driver, each worker and each part.
    job-script-prologue:
      # - module load python/3.12
      - export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    # More #SBATCH lines. A job that is preempted and run again loses no finished work.
    job-extra-directives:
      - --requeue
    # Defaults for jobs that name none.
    # queue: normal
    # account: imaging
