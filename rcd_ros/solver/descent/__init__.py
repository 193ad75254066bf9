"""Lowers the cost of rotations. Start reading at `schedule.Descent`.

schedule         when to sweep, when to refine, and when to stop
sweep            the RCD step, at one node after another
cost             the cost, its gradient, and how both follow a local change
iterate          the current point, and the trial point that may replace it
preconditioner   the stand-in for the Hessian that refinement solves with
lbfgs            corrects that stand-in where residuals are large
safety_factor    how far a predicted gain can be trusted
"""
