# An estimator of your own. Give its arguments as +estimator.KEY=VALUE.
_target_: ???              # module.Class
