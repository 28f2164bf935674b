"""Exact solutions of Riemann problems, as functions of x / t. States are (density, velocity, pressure)."""

import numpy as np
import scipy.optimize


def _sound(state, gamma):
    return np.sqrt(gamma * state[2] / state[0])


def _velocity_change(pressure, state, gamma):
    """Across the shock or the fan that takes ``state`` to ``pressure``."""
    density, _, own = state
    if pressure > own:
        return (pressure - own) * np.sqrt(2 / density / ((gamma + 1) * pressure + (gamma - 1) * own))
    return 2 * _sound(state, gamma) / (gamma - 1) * ((pressure / own) ** ((gamma - 1) / (2 * gamma)) - 1)


def _left_of_contact(speed, state, pressure, velocity, gamma):
    density, own_velocity, own = state
    ratio, sound, spread = pressure / own, _sound(state, gamma), (gamma - 1) / (gamma + 1)
    if ratio > 1:
        shock = own_velocity - sound * np.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
        behind = density * (ratio + spread) / (spread * ratio + 1), velocity, pressure
        return np.where(speed < shock, np.array(state)[:, None], np.array(behind)[:, None])
    speed = np.clip(speed, own_velocity - sound, velocity - sound * ratio ** ((gamma - 1) / (2 * gamma)))
    cooling = (1 - spread) + spread * (own_velocity - speed) / sound
    power = 2 / (gamma - 1)
    return np.array([density * cooling**power, speed + sound * cooling, own * cooling ** (gamma * power)])


def gas(speed, left, right, gamma=1.4):
    def gap(pressure):
        return _velocity_change(pressure, left, gamma) + _velocity_change(pressure, right, gamma) + right[1] - left[1]

    pressure = scipy.optimize.brentq(gap, 1e-30, 1e6, xtol=1e-30)
    velocity, mirror = left[1] - _velocity_change(pressure, left, gamma), np.array([1, -1, 1])
    on_right = mirror[:, None] * _left_of_contact(-speed, mirror * right, pressure, -velocity, gamma)
    return np.where(speed < velocity, _left_of_contact(speed, left, pressure, velocity, gamma), on_right)


def dam_break(speed, deep, shallow, gravity):
    """The depth, by Stoker's solution."""
    celerity = np.sqrt(gravity * deep)

    def behind_fan(depth):
        return 2 * (celerity - np.sqrt(gravity * depth))

    def behind_bore(depth):
        return (depth - shallow) * np.sqrt(gravity * (depth + shallow) / (2 * depth * shallow))

    middle = scipy.optimize.brentq(lambda depth: behind_fan(depth) - behind_bore(depth), shallow, deep)
    fan = np.clip(np.maximum(2 * celerity - speed, 0) ** 2 / (9 * gravity), middle, deep)
    return np.where(speed < middle * behind_fan(middle) / (middle - shallow), fan, shallow)
