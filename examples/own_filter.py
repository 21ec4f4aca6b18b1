"""A filter of your own: the DEnKF, with the anomalies' share of the gain as a setting. In this folder:

torchdarn filter=custom filter.function=own_filter.HalfGain observation=linear '+grid.filter.share=[0.3,0.5,0.7]'
"""

import torch

import torchdarn as td


class HalfGain(td.Filter):
    share: td.PerExperiment = 0.5

    def update(self, problem):
        misfits = problem.misfit(problem.ensemble)
        observed = misfits.mean(1, keepdim=True) - misfits  # the anomalies of R^-½ H(x)
        total = observed.mT @ observed + (misfits.shape[1] - 1) * torch.eye(misfits.shape[2]).to(misfits)
        targets = misfits.mean(1, keepdim=True) - problem.each(self.share)[:, None, None] * observed
        return problem.ensemble + targets @ torch.linalg.solve_ex(total, observed.mT @ problem.anomalies).result


if __name__ == "__main__":
    print(td.check_filter(HalfGain()))
