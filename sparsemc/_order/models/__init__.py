"""The comparison theorems for two ARCH models, ``X_(k+1) = X_k + theta_k(X_k) Z_(k+1)``.

X has dimension d, the noise Z has dimension q, and theta is a d by q matrix. "The paper" is
Jourdain and Pagès, "Convex order, quantization and monotone approximations of ARCH models".
"""
