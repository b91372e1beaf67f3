"""The pooled model, as a linear mixed model: a sum of components, fitted by REML.

    y = Σ_c Z_c u_c + e,    e ~ N(0, φ W⁻¹),    u_c = L_c v_c,    v_c ~ N(0, φ I)

Component c has a basis Z_c, and a factor L_c of its prior covariance, which depends on named
hyperparameters. The fixed effects are the component with a flat prior.

component   what a component must offer, and the fixed effects
fields      the coefficients' variation in space, and in time
system      the mixed-model equations, solved by preconditioned conjugate gradients
reml        the score and information of the hyperparameters, and the Newton steps
model       the list of components, and the search
"""
