"""The investment problem written a second time, term by term from docs/investment.md.

It uses rectangular voltages, admittance matrices and CasADi's own derivatives, and nothing of `gridworth.solvers`.
In the DC model, `f` holds the angles.
"""

import casadi
import numpy as np


def reference_optimum(study, members, near):
    """AC problems have several local optima. So the search starts `near` a plan over all states, and ends there
    only if that is an optimum of this formulation too."""
    settings, network = study.settings, study.network
    security, buses, branches, generators = settings.security, network.buses, network.branches, network.generators
    base, is_ac, is_cost = network.base_mva, settings.model == "ac", settings.objective == "cost"
    opti = casadi.Opti()

    def variable(low, high, start=0.0):
        if low == high:
            return low
        x = opti.variable()
        opti.subject_to(opti.bounded(low, x, high))
        opti.set_initial(x, start)
        return x

    def within(expression, most):
        if isinstance(expression - most, casadi.MX):
            opti.subject_to(expression - most <= 0)

    full = [project.terms.size / base for project in study.projects]
    size = [variable(0, full[j] * members[j], full[j] * near.size[j]) for j in range(len(study.options))]
    total = casadi.MX(0) + is_cost * sum(
        option.terms.cost * base * x for option, x in zip(study.options, size, strict=True)
    )
    intact_dispatch = {}
    for scenario, probability in enumerate(study.probability):
        for outage in [None, *study.outages]:
            first_only = security.normal_state == "first-scenario"
            if outage is None and first_only and scenario:
                continue
            weight = security.normal_weight * (1 if first_only else probability)
            weight = probability * (security.contingency_weight or 0) if outage else weight
            margin = security.voltage_margin_pu if outage else 0
            state = [(each.scenario, each.outage) for each in study.states].index((scenario, outage))
            guess = near.operation.v_pu[state] * np.exp(1j * near.operation.angle_rad[state])
            e = [variable(-2, 2, v.real) if is_ac else 1.0 for v in guess]
            f = [
                0.0 if kind == "reference" else variable(-9, 9, v.imag)
                for kind, v in zip(buses.type, guess, strict=True)
            ]
            load = study.hour(scenario).load_mw / base
            squared = [a**2 + b**2 if is_ac else 1.0 for a, b in zip(e, f, strict=True)]
            p = [-load[i] - buses.shunt_mw[i] / base * squared[i] for i in range(len(e))]
            q = (buses.injection_mvar - study.hour(scenario).load_mvar) / base
            q = [q[i] + buses.shunt_mvar[i] / base * squared[i] for i in range(len(e))]
            cost, dispatch = 0, {}
            for g, at in enumerate(network.generator_index):
                if outage and g in outage.generators:
                    continue
                start = near.operation.generation_mva[state, g] / base
                dispatch[g] = variable(generators.p_min_mw[g] / base, generators.p_max_mw[g] / base, start.real)
                p[at] += dispatch[g]
                if is_ac:
                    q[at] += variable(generators.q_min_mvar[g] / base, generators.q_max_mvar[g] / base, start.imag)
                if not outage or security.price_corrective_generation:
                    cost += sum(c * (dispatch[g] * base) ** k for k, c in enumerate(generators.cost[g].polynomial))
                if outage and security.redispatch_limit_mw is not None:
                    move = dispatch[g] - intact_dispatch[0 if first_only else scenario][g]
                    limit = security.redispatch_limit_mw / base
                    opti.subject_to(opti.bounded(-limit, move, limit))
            intact_dispatch.setdefault(scenario, dispatch)
            for i in np.flatnonzero(load > 0):
                shed = variable(0, load[i], near.shed_mw[state, i] / base)
                factor = network.shedding_power_factor
                p[i] += shed
                q[i] += shed * (np.sqrt(1 / factor**2 - 1) if factor else buses.load_mvar[i] / buses.load_mw[i])
                cost += settings.prices.load_curtailment * base * shed
                total += (not is_cost) * base * shed
            for r, at in enumerate(network.locate(network.renewables.bus)):
                available = study.hour(scenario).available_mw[r] / base
                output = variable(0, available, available - near.spilled_mw[state, r] / base)
                p[at] += output
                cost += settings.prices.renewable_curtailment * base * (available - output)
            for j, project in enumerate(study.projects):
                is_option, terms = j < len(study.options), project.terms
                if hasattr(terms, "activation_cost") and (not is_option or members[j]):
                    capacity = size[j] if is_option else full[j]
                    given, taken, q_given = (near.setpoints[name][state, j] for name in ("given", "taken", "q"))
                    sides = [(p, terms.activation_cost, given - taken), (q, 0, q_given)]
                    for balance, price, start in sides[: 1 + (terms.reactive and is_ac)]:
                        up, down = variable(0, np.inf, max(start, 0)), variable(0, np.inf, max(-start, 0))
                        within(up, capacity)
                        within(down, capacity)
                        balance[project.buses[0]] += up - down
                        cost += price * base * (up + down)
            left = np.ones(len(branches))
            for k in outage.branches if outage else ():
                left[k] -= 1 / branches.circuits[k]
            for k in np.flatnonzero(left):
                use_emergency = outage and security.emergency_ratings and branches.emergency_rating_mva[k] > 0
                rating = (branches.emergency_rating_mva if use_emergency else branches.rating_mva)[k] * left[k] / base
                for option, x in zip(study.options, size, strict=True):
                    if k in option.branches:
                        kept = 1 if settings.network.merge_parallel_circuits else left[k]
                        rating += x * kept * branches.rating_mva[k] / branches.rating_mva[list(option.branches)].sum()
                ends = network.from_index[k], network.to_index[k]
                y = 1 / complex(branches.r_pu[k], branches.x_pu[k])
                shunt = complex(branches.g_pu[k], branches.b_pu[k]) / 2
                t = branches.tap[k] * np.exp(1j * np.radians(branches.shift_deg[k]))
                admittance = left[k] * np.array([[(y + shunt) / abs(t) ** 2, -y / t.conjugate()], [-y / t, y + shunt]])
                for row, at, sign in zip(admittance, ends, (1, -1), strict=True):
                    if is_ac:
                        real = sum(a.real * e[j] - a.imag * f[j] for a, j in zip(row, ends, strict=True))
                        imag = sum(a.real * f[j] + a.imag * e[j] for a, j in zip(row, ends, strict=True))
                        flow_p, flow_q = e[at] * real + f[at] * imag, f[at] * real - e[at] * imag
                    else:
                        across = f[ends[0]] - f[ends[1]] - np.angle(t)
                        flow_p, flow_q = sign * left[k] * across / branches.x_pu[k] / abs(t), 0
                    p[at] -= flow_p
                    q[at] -= flow_q
                    if np.isfinite(branches.rating_mva[k]):
                        within(*((flow_p**2 + flow_q**2, rating**2) if is_ac else (flow_p, rating)))
            for i in range(len(e)):
                opti.subject_to(p[i] == 0)
                if is_ac:
                    opti.subject_to(q[i] == 0)
                    band = (buses.v_min_pu[i] - margin) ** 2, squared[i], (buses.v_max_pu[i] + margin) ** 2
                    opti.subject_to(opti.bounded(*band))
            total += is_cost * weight * cost
    opti.minimize(total)
    quiet = {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
    opti.solver("ipopt", {"expand": True, "print_time": False, "detect_simple_bounds": True}, quiet)
    return float(opti.solve().value(total))
