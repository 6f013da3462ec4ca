"""The discrepancy likelihood around its maximum, seen as a function of the simulator's point."""

from dataclasses import replace

import numpy as np

from jaxcal.inference.objective import QuadraticPenalty, descend_from
from jaxcal.inference.optimum import Optimum
from jaxcal.methods.frequentist.discrepancy_gp.fitting import Round
from jaxcal.methods.frequentist.discrepancy_gp.uncertainty import Uncertainty
from jaxcal.numerics.optimise.optax_descents import LBFGS
from jaxcal.problem.joint_model import JointModel
from jaxcal.problem.spec import ProblemSpec
from jaxcal.results.covariance import Curvature
from jaxcal.results.profile import Stop


class DiscrepancyOptimum(Optimum):
    def __init__(
        self, problem: ProblemSpec, model: JointModel, last: Round, uncertainty: Uncertainty
    ) -> None:
        objective, found = last.objective, last.found
        self.last, self.point_unit = last, objective.point_unit
        self.hyper = found.point[len(self.point_unit) :]
        ends = found.ends._replace(
            point=found.ends.point[:, : len(self.point_unit)] * self.point_unit
        )
        reduced = found._replace(point=ends.point[found.best], ends=ends)
        signal = float(np.sum(objective.replicates.mean**2 / objective.sd_unit**2))
        linear, curvature = (
            model.at(reduced.point.astype(float)),
            Curvature(uncertainty.information),
        )
        super().__init__(problem, model, reduced, linear, curvature, signal)
        self.hessian = curvature if self.is_interior else None

    def loss_at(self, point: np.ndarray) -> float:
        return self._descend(point, self.last.objective.penalty, hold=True).loss

    def descend_near(
        self, start: np.ndarray, normal: np.ndarray, level: float, weight: float
    ) -> Stop:
        return self._descend(start, QuadraticPenalty.of(normal, level, weight), hold=False)

    def _descend(self, start: np.ndarray, penalty: QuadraticPenalty, hold: bool) -> Stop:
        """Fit the hyperparameters again; and the simulator's point too, unless it is held."""
        objective, plan = replace(self.last.objective, penalty=penalty), self.last.plan
        joint, count = np.concatenate([start / self.point_unit, self.hyper]), len(start)
        if hold:
            box = [np.concatenate([joint[:count], side[count:]]) for side in plan.box]
            plan = plan._replace(box=type(plan.box)(*box))
        joint, loss = descend_from(joint, objective, plan, LBFGS())
        point = joint[:count] * self.point_unit
        return Stop(point, loss - penalty.energy(point))
