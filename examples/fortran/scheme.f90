! One forward stage of the local Lax-Friedrichs scheme for h_t + q_x = 0, q_t + (q^2/h + g h^2)_x = 0.
module scheme
    use, intrinsic :: iso_fortran_env, only: real64
    implicit none
    private
    public :: plain_stage, closed_stage

    real(real64), public :: dx, dt, gravity
    logical, public :: hands_over = .false.

    real(real64), parameter :: half = 0.5_real64
    real(real64), parameter :: kept = half, courant = 0.9_real64 ! the least share of the depth; the most that is stable

contains

    elemental real(real64) function speed(h, q)
        real(real64), intent(in) :: h, q
        speed = abs(q / h) + sqrt(2 * gravity * abs(h))
    end function

    ! The fluxes between neighbours in a row of states.
    pure subroutine lax_friedrichs(count, h, q, flux)
        integer, intent(in) :: count
        real(real64), intent(in) :: h(count), q(count)
        real(real64), intent(out) :: flux(count - 1, 2)
        real(real64) :: momentum_flux(count), speeds(count), faster
        integer :: i
        do i = 1, count
            momentum_flux(i) = q(i) / h(i) * q(i) + gravity * h(i) * h(i)
            speeds(i) = speed(h(i), q(i))
        end do
        do i = 1, count - 1
            faster = max(speeds(i), speeds(i + 1))
            flux(i, 1) = half * (faster * (h(i) - h(i + 1)) + q(i) + q(i + 1))
            flux(i, 2) = half * (faster * (q(i) - q(i + 1)) + momentum_flux(i) + momentum_flux(i + 1))
        end do
    end subroutine

    pure subroutine add_convergence(n, flux, h, q)
        integer, intent(in) :: n
        real(real64), intent(in) :: flux(n + 1, 2)
        real(real64), intent(inout) :: h(n), q(n)
        h = h + dt / dx * (flux(:n, 1) - flux(2:, 1))
        q = q + dt / dx * (flux(:n, 2) - flux(2:, 2))
    end subroutine

    pure subroutine plain_stage(n, h, q)
        integer, intent(in) :: n
        real(real64), intent(inout) :: h(0:n + 1), q(0:n + 1)
        real(real64) :: flux(n + 1, 2)
        call lax_friedrichs(n + 2, h, q, flux)
        call add_convergence(n, flux, h(1:n), q(1:n))
    end subroutine

    ! Of the middle one of three cells, by the monotonised central limiter.
    pure real(real64) function half_slope(values)
        real(real64), intent(in) :: values(3)
        real(real64) :: behind, ahead, steepness
        behind = values(2) - values(1)
        ahead = values(3) - values(2)
        steepness = min(2 * abs(behind), 2 * abs(ahead), half * abs(behind + ahead))
        half_slope = merge(half * sign(steepness, ahead), 0.0_real64, behind * ahead > 0)
    end function

    ! Between the middle two of four cells.
    pure function muscl_flux(h, q) result(flux)
        real(real64), intent(in) :: h(4), q(4)
        real(real64) :: flux(2)
        call lax_friedrichs(2, [h(2) + half_slope(h(:3)), h(3) - half_slope(h(2:))], &
                            [q(2) + half_slope(q(:3)), q(3) - half_slope(q(2:))], flux)
    end function

    ! Whether a cell stays deep and slow enough under a push.
    elemental logical function admits(h, q, push_h, push_q)
        real(real64), intent(in) :: h, q, push_h, push_q
        real(real64) :: pushed
        pushed = speed(h + push_h, q + push_q)
        admits = h + push_h >= kept * h
        if (pushed > courant * dx / dt) admits = admits .and. pushed <= speed(h, q)
    end function

    ! Halve a face's flux until the cells on its two sides admit it, and drop it if an eighth is too much.
    pure subroutine limit(h, q, flux)
        real(real64), intent(in) :: h(2), q(2)
        real(real64), intent(inout) :: flux(:)
        real(real64), parameter :: sides(2) = [-2, 2]
        integer :: tries
        do tries = 1, 4
            if (all(admits(h, q, sides * dt / dx * flux(1), sides * dt / dx * flux(2)))) return
            flux = half * flux
        end do
        flux = 0
    end subroutine

    ! The closure's `term` is handed over to MUSCL where it has faded, and limited against the unclosed stage.
    pure subroutine closed_stage(n, h, q, term, trust)
        integer, intent(in) :: n
        real(real64), intent(inout) :: h(-1:n + 2), q(-1:n + 2)
        real(real64), intent(in) :: term(:, :), trust(:, :)
        real(real64) :: own(0:n + 2, 2), added(n + 1, 2)
        integer :: i
        call lax_friedrichs(n + 4, h, q, own)
        added = term
        do i = 1, n + 1
            if (hands_over .and. any(trust(i, :) < 1)) &
                added(i, :) = term(i, :) + (1 - trust(i, :)) * (muscl_flux(h(i - 2:i + 1), q(i - 2:i + 1)) - own(i, :))
        end do
        call add_convergence(n + 2, own, h(0:n + 1), q(0:n + 1))
        do i = 1, n + 1
            call limit(h(i - 1:i), q(i - 1:i), added(i, :))
        end do
        call add_convergence(n, added, h(1:n), q(1:n))
    end subroutine
end module
