from outlast_core.methods.direct import Direct as AdaptiveKriging
