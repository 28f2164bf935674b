/* Known values of the functions that a compiler can spoil by rearranging their arithmetic. */

/* In every lane. */
INLINE int is_near(row found, double expected)
{
    const double tolerance = (DOUBLE_PRECISION ? 1e-13 : 1e-5) * fabs(expected);
    double lanes[LANES];
    to_doubles(lanes, found, LANES);
    int near = 1;
    for (int lane = 0; lane < LANES; lane++)
        near &= qmcl_is_finite(&lanes[lane]) && fabs(lanes[lane] - expected) <= tolerance;
    return near;
}

/* The name of a function that comes out wrong, or NULL. */
KERNEL const char *wrong_function(void)
{
    static const struct {
        double x, exp_of_minus_x, log_x, root_x;
    } known[] = {
        {0.015625, 0.9844964370054085, -4.1588830833596715, 0.125},
        {0.625, 0.5352614285189903, -0.4700036292457356, 0.7905694150420949},
        {3.25, 0.03877420783172201, 1.1786549963416462, 1.8027756377319946},
        {27.5, 1.1399918530443554e-12, 3.3141860046725258, 5.244044240850758},
    };
    for (size_t i = 0; i < sizeof known / sizeof *known; i++) {
        const volatile real argument = (real)known[i].x; /* or the compiler would work the answers out itself */
        const row x = all(argument);
        const double decay = known[i].exp_of_minus_x;
        if (!is_near(effect_of(minus(all(0), x)), decay) || !is_near(exponential(x), 1 / decay))
            return "exponential";
        if (!is_near(logarithm(x), known[i].log_x))
            return "logarithm";
        if (!is_near(over(x, root(x)), known[i].root_x))
            return "square root";
    }
    double no_number, passed_on;
    qmcl_set_to_nan(&no_number);
    to_doubles(&passed_on, logarithm(from_doubles(&no_number, 1)), 1);
    return qmcl_is_finite(&no_number) || qmcl_is_finite(&passed_on) ? "test for NaN" : NULL;
}
