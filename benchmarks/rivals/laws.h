/* The gallery's equations, with their default parameters. The compiler's -DLAW_name picks one.
 *
 * `physical_flux` fills in f(u) along an axis, and returns the fastest wave's speed. That stays finite where a
 * reconstruction overshoots to a negative pressure. An equation with a scheme of its own has `own_flux` instead, at the
 * lower face of the cell that `u` points to.
 */
#include <math.h>

#define POINTWISE static inline __attribute__((always_inline))

#if defined(LAW_gas) || defined(LAW_euler2d)
#ifdef LAW_gas
enum { AXES = 1, FIELDS = 3 };
#else
enum { AXES = 2, FIELDS = 4 };
#endif
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    const double volume = 1 / u[0], velocity = u[1 + axis] * volume;
    const double momentum_squared = u[1] * u[1] + (AXES == 2 ? u[2] * u[2] : 0);
    const double pressure = 0.4 * (u[FIELDS - 1] - 0.5 * momentum_squared * volume);
    for (int field = 0; field < FIELDS; field++)
        f[field] = velocity * u[field];
    f[1 + axis] += pressure;
    f[FIELDS - 1] += velocity * pressure;
    return fabs(velocity) + sqrt(fabs(1.4 * pressure * volume));
}

#elif defined(LAW_mhd)
enum { AXES = 1, FIELDS = 5 };
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    const double gamma = 5.0 / 3, along = 0.75, across = u[3];
    const double volume = 1 / u[0], vx = u[1] * volume, vy = u[2] * volume;
    const double magnetic = 0.5 * (along * along + across * across);
    const double pressure = (gamma - 1) * (u[4] - 0.5 * (u[1] * vx + u[2] * vy) - magnetic);
    f[0] = u[1];
    f[1] = u[1] * vx + pressure + magnetic - along * along;
    f[2] = u[2] * vx - along * across;
    f[3] = across * vx - along * vy;
    f[4] = (u[4] + pressure + magnetic) * vx - along * (along * vx + across * vy);
    return fabs(vx) + sqrt(fabs((gamma * pressure + 2 * magnetic) * volume));
}

#elif defined(LAW_traffic)
enum { AXES = 1, FIELDS = 2 };
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    const double velocity = u[1] / u[0] - u[0] * u[0];
    f[0] = velocity * u[0];
    f[1] = velocity * u[1];
    return fmax(fabs(velocity), fabs(velocity - 2 * u[0] * u[0]));
}

#elif defined(LAW_kpp)
enum { AXES = 2, FIELDS = 1 };
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    f[0] = axis ? cos(u[0]) : sin(u[0]);
    return 1;
}

#elif defined(LAW_reservoir)
enum { AXES = 2, FIELDS = 1 };
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    const double oil = (1 - u[0]) * (1 - u[0]), flow = u[0] * u[0] / (u[0] * u[0] + oil);
    f[0] = axis ? flow * (1 - 5 * oil) : flow;
    return axis ? 3.4 : 2.0;
}

#elif defined(LAW_combustion)
enum { AXES = 1, FIELDS = 2 };
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    f[0] = 0.5 * u[0] * u[0];
    f[1] = 0;
    return fabs(u[0]);
}

#define HAS_SOURCE
POINTWISE void source(const double *u, double *rate)
{
    const double burning = u[1] * exp(3 * (u[0] - 1));
    rate[0] = 0.5 * burning;
    rate[1] = -burning;
}

#elif defined(LAW_detonation)
enum { AXES = 2, FIELDS = 2 };
#define CLOSED_BY_TENDENCY
POINTWISE double physical_flux(const double *u, int axis, double *f)
{
    f[0] = 0.5 * u[0] * u[0];
    f[1] = 0;
    return fabs(u[0]);
}

#define HAS_SOURCE
POINTWISE void source(const double *u, double *rate)
{
    const double power = u[0] * u[0] * u[0] * u[0], reaction = 60 * u[1] * power / (1 + power);
    rate[0] = 0.5 * reaction;
    rate[1] = -reaction;
}

#elif defined(LAW_kdv)
enum { AXES = 1, FIELDS = 1 };
static const double KEPT[] = {0, 3.0 / 4, 1.0 / 3};
POINTWISE void own_flux(const double *u, double per_width, double *f)
{
    const double near = u[-1] + u[0], middle = u[-2] + u[1], far = u[-3] + u[2], value = (7 * near - middle) / 12;
    const double slope = (15 * (u[0] - u[-1]) - (u[1] - u[-2])) * (per_width / 12);
    const double curvature = (7 * middle - 6 * near - far) * (per_width * per_width / 8);
    f[0] = value * value / 2 + 4.84e-4 * curvature - 1e-4 * slope;
}

#elif defined(LAW_excitable)
enum { AXES = 1, FIELDS = 2 };
#define CLOSED_BY_TENDENCY
static const double KEPT[] = {0, 1.0 / 2};
POINTWISE void own_flux(const double *u, double per_width, double *f)
{
    f[0] = 0.25 * per_width * (u[-1] - u[0]);
    f[1] = 0;
}

#define HAS_SOURCE
POINTWISE void source(const double *u, double *rate)
{
    rate[0] = u[0] - u[0] * u[0] * u[0] - u[1];
    rate[1] = 0.08 * (u[0] - u[1] / 2);
}
#endif
