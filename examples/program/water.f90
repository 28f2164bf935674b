! The paper's shallow water as a program that `qmcl run` can train. All that it knows of training are two files.
!
!   water STARTS RUNS [WEIGHTS]
program water
    use, intrinsic :: iso_fortran_env, only: real64
    use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan
    use qmcl
    implicit none

    real(real64), parameter :: gravity = 9.81_real64
    type(qmcl_model) :: model
    type(qmcl_closure) :: closure
    type(qmcl_info) :: info
    type(qmcl_box) :: box
    type(qmcl_error) :: error
    real(real64), allocatable :: u(:, :)                         ! (cell, field), with h and then q
    real(real64), allocatable, target :: padded(:, :), term(:, :) ! face i lies below cell i
    real(real64) :: header(10), dx, dt
    integer :: starts, runs, run, step, n
    logical :: is_closed

    open (newunit=starts, file=argument(1), access="stream", status="old", action="read")
    open (newunit=runs, file=argument(2), access="stream", status="replace", action="write")
    read (starts) header ! the runs, the steps, the first member; three counts of cells, three widths; the time step
    n = nint(header(4))
    dx = header(7)
    dt = header(10)
    is_closed = command_argument_count() == 3
    if (is_closed) then
        call qmcl_model_read(argument(3), model, error)
        call qmcl_model_describe(model, info, error)
        if (error%code /= QMCL_OK) error stop "the weights cannot be read"
    end if
    allocate (u(n, 2), term(n + 1, 2), padded(n + 2 * info%ghosts, 2), source=0.0_real64)

    do run = 0, nint(header(1)) - 1
        read (starts) u
        box%cells(1) = n
        box%period(1) = n
        box%first_member = nint(header(3)) + run
        if (is_closed) call qmcl_closure_create(model, box, closure, error)
        do step = 1, nint(header(2))
            if (is_closed) then
                padded(:, :) = around(u, info%ghosts)
                call qmcl_closure_evaluate(closure, [qmcl_array_of(padded(:, 1)), qmcl_array_of(padded(:, 2))], &
                                           [qmcl_array_of(term(:, 1)), qmcl_array_of(term(:, 2))], error)
                if (error%code /= QMCL_OK) u = ieee_value(dt, ieee_quiet_nan) ! this run is lost, and no other
            end if
            u = (u + euler_step(euler_step(u))) / 2
            write (runs) u
        end do
        call qmcl_closure_free(closure)
    end do
    close (runs)
    call qmcl_model_free(model)

contains

    function argument(number) result(text)
        integer, intent(in) :: number
        character(4096) :: text
        call get_command_argument(number, text)
    end function

    ! With ghost cells, on a ring.
    pure function around(state, ghosts)
        real(real64), intent(in) :: state(:, :)
        integer, intent(in) :: ghosts
        real(real64) :: around(n + 2 * ghosts, 2)
        integer :: i
        around = state([(modulo(i, n) + 1, i=-ghosts, n + ghosts - 1)], :)
    end function

    ! Of the local Lax-Friedrichs scheme, with the closure's term added to its flux.
    pure function euler_step(state) result(later)
        real(real64), intent(in) :: state(n, 2)
        real(real64) :: later(n, 2), w(n + 2, 2), physical(n + 2, 2), speed(n + 2), flux(n + 1, 2)
        w = around(state, 1)
        physical(:, 1) = w(:, 2)
        physical(:, 2) = w(:, 2)**2 / w(:, 1) + gravity * w(:, 1)**2
        speed = abs(w(:, 2) / w(:, 1)) + sqrt(2 * gravity * abs(w(:, 1)))
        flux = spread(max(speed(:n + 1), speed(2:)), 2, 2) * (w(:n + 1, :) - w(2:, :))
        flux = (flux + physical(:n + 1, :) + physical(2:, :)) / 2 + term
        later = state + dt / dx * (flux(:n, :) - flux(2:, :))
    end function
end program
