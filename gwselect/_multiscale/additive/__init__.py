"""The pooled model, as a linear mixed model: a sum of components, fitted by REML.

    y = Σ_c Z_c u_c + e,    e ~ N(0, φ W⁻¹),    u_c = L_c v_c,    v_c ~ N(0, φ I)

Component c has a basis Z_c, and a factor L_c of its prior covariance, which depends on named
hyperparameters. The fixed effects are the component with a flat prior.

component                                       what a component must offer
fixed_effects, fields, curves, random_effects   the components
field_bases, bases, estimate                    their values at any rows, and as they are saved
system, absorbed, confounding                   the mixed-model equations, and their solution
reml, simulation                                the hyperparameters' score, and the Newton steps
screening                                       score tests of variation
hyperposterior                                  draws of the hyperparameters
model                                           the list of components, and the search
"""
