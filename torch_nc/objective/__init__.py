"""From a closure to losses, gradients, Hessian products and their variances."""
