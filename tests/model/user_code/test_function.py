import copy
import pickle

import torch

import torchsperm as ts


class Shear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k = 2.0
        self.offset = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x, y, z, t, shear_rate):
        return self.k * y + self.offset, 0, 0


def test_the_attributes_of_a_users_flow_are_read_and_set_through_the_scenario():
    flow = Shear()
    scenario = ts.preset("abalone", flow=flow)
    (parameter,) = scenario.flow.parameters()
    assert scenario.flow.k == 2 and parameter is flow.offset
    scenario.flow.k = 3.0
    assert ts.velocity(scenario, [[0, 200, 0]]).tolist() == [[600, 0, 0]]
    assert copy.deepcopy(scenario).flow.k == pickle.loads(pickle.dumps(scenario)).flow.k == 3
