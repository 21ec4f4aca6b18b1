"""Runs in DAPPER's own environment, and prints one seed's times and RMSEs as JSON: FILTER STEPS SEED THREADS ..."""

import json
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
import threadpoolctl
from dapper.mods.Lorenz96 import step, x0
from dapper.mods.Lorenz96.sakov2008 import HMM

name, steps, seed, *thread_counts = sys.argv[1], *map(int, sys.argv[2:])
dapper.tools.progressbar.disable_progbar = True
dapper.rc.comps.update(error_only=True, max_spectral=0)
dapper.rc.field_summaries = ["rms"]
dapper.set_seed(seed)

start = x0(40)
for _ in range(500):
    start = step(start, 0, 0.05)
HMM.X0 = modelling.GaussRV(mu=start, C=0.001)
HMM.tseq = modelling.Chronology(0.05, dko=1, K=steps, BurnIn=20)
truth, observations = HMM.simulate()
found = {}
for threads in thread_counts:
    threadpoolctl.threadpool_limits(threads)
    if name == "etkf":
        method = methods.EnKF("Sqrt", N=24, infl=1.013, rot=True)
    else:
        method = methods.LETKF(N=7, infl=1.04, rot=True, loc_rad=4)
    began = time.perf_counter()
    method.assimilate(HMM, truth, observations, liveplots=False)
    seconds = time.perf_counter() - began
    method.stats.average_in_time()
    found[threads] = {"seconds": seconds, "rmse": float(method.avrgs.err.rms.a.val), "version": dapper.__version__}
print(json.dumps(found))
