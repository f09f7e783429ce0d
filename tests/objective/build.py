from torch_nc.objective.closure import Closure, Counts
from torch_nc.objective.layout import Layout
from torch_nc.objective.objective import Objective
from torch_nc.objective.tape import Habits
from torch_nc.objective.team import Team


def objective(params, closure, **group):
    layout = Layout([{"params": params, "lr": 1, "weight_decay": 0, "maximize": False, **group}])
    return Objective(Closure(closure, layout, Team(), Habits(), Counts()))
