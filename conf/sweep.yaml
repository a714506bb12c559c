defaults:
  - scenario: rician
  - estimator@methods.algorithm1: algorithm1
  - estimator@methods.unfolded: unfolded
  - estimator@methods.structured: structured
  - estimator@methods.structured_oracle: structured_oracle
  - estimator@methods.joint: joint
  - estimator@methods.oracle: oracle
  - estimator@methods.concatenated_lr: concatenated_lr
  - estimator@methods.on_off: on_off
  - estimator@methods.three_phase: three_phase
  - estimator@methods.parafac: parafac
  - estimator@methods.least_squares: least_squares
  - estimator@methods.lmmse: lmmse
  - estimator@methods.somp: somp
  - estimator@methods.polar_omp: polar_omp
  - estimator@methods.wideband_ls: wideband_ls
  - estimator@methods.wideband_omp: wideband_omp
  - estimator@methods.exact: exact
  - _self_
  - experiment: null
# Each estimator's options are methods.NAME.KEY=VALUE, such as methods.unfolded.checkpoint=FILE.
name: sweep
estimators: [algorithm1, structured]
add: null                  # one more estimator: module.Class, a checkpoint, FILE.yaml, or a name in methods
parameter: inverse_noise_db    # a key of the scenario, or estimator.KEY
values: null               # null is the one value that the scenario has
draws: 16                  # per point
seed: 0
output_dir: outputs/${name}    # finished work that is already there is reused
workers: 1                 # processes; Slurm jobs with hydra/launcher=submitit_slurm
threads: 1                 # per worker
block: 16                  # draws in a unit of work; on a GPU up to 1024, unless you set it
device: auto
dtype: complex64           # or complex128
give_noise: true           # false makes every estimator find the noise itself
success_db: null           # count a draw as a success if all its errors are below this
rate:                      # what each estimate's configuration achieves on the true channels
  power: null              # of the precoder; null leaves the rates out
  coherence: 2000          # slots in a block, of which the pilots take T
  bits: null               # of each phase
blocks: null               # track so many blocks at each of `draws` sites, in place of the estimators
cases: null                # named variations, each a row of the plot (docs/sweeps.md)
table: false               # print and plot one table of cases against estimators, averaged over the values
published: null            # curves to draw beside ours
