! A program with no MPI, which records waves on stretched cells, and trains fields that decay:  loop CONFIG TRUTH OUT
! It has an island, ghost cells, and steps that vary. It prints the last state's tendency.
program loop
    use, intrinsic :: iso_c_binding
    use qmcl
    use qmcl_training
    implicit none
    integer, parameter :: nx = 8, ny = 6, ghosts = 2
    real(c_double), parameter :: pi = 4 * atan(1.0_c_double), dt = 0.0625_c_double
    type(qmcl_error) :: error
    type(qmcl_box) :: box
    real(c_double) :: time
    integer :: i, j

    call record()
    call train()

contains

    subroutine record()
        type(qmcl_recorder) :: recorder
        real(c_double), target :: x(2 * nx + 1), y(ny + 1), fine(2, 2 * nx, ny)
        integer :: trajectory
        x = [(i / real(nx, c_double), i=0, 2 * nx)]
        y = [(j + j * j / 16.0_c_double, j=0, ny)]
        box%cells(:2) = [2 * nx, ny]
        call qmcl_recorder_create(argument(1), argument(2), 60, QMCL_NO_MPI, box, recorder, error, trajectories=2, &
                                  interval=dt, faces=[qmcl_array_of(x), qmcl_array_of(y)])
        call expect(QMCL_OK)
        call qmcl_recorder_record(recorder, [qmcl_array_of(fine(1, :, :))], error)
        call expect(QMCL_BAD_ARGUMENT)
        do trajectory = 1, 2
            if (trajectory > 1) call qmcl_recorder_next_trajectory(recorder, error)
            time = trajectory
            do while (.not. qmcl_recorder_done(recorder))
                do j = 1, ny
                    fine(1, :, j) = sin(pi * x(2:) + j - time)
                    fine(2, :, j) = cos(pi * x(2:) - j + time) / 2
                end do
                call qmcl_recorder_record(recorder, [(qmcl_array_of(fine(i, :, :)), i=1, 2)], error, time)
                call expect(QMCL_OK)
                time = time + dt / 2
            end do
        end do
        call qmcl_recorder_free(recorder, error)
        call expect(QMCL_OK)
    end subroutine

    subroutine train()
        type(qmcl_trainer) :: trainer
        real(c_double), target :: padded(nx + 2 * ghosts, ny + 2 * ghosts, 2), forcing(nx, ny, 2)
        real(c_double), target :: water(nx + 2 * ghosts, ny + 2 * ghosts)
        real(c_double) :: u(nx, ny, 2), step
        box%cells(:2) = [nx, ny]
        water = 1
        water(ghosts + 4, ghosts + 3) = 0
        call qmcl_trainer_create(argument(1), argument(3), QMCL_NO_MPI, box, trainer, error, ghosts=ghosts, &
                                 mask=qmcl_array_of(water), quiet=.true.)
        call expect(QMCL_OK)
        u = 0
        time = 0
        step = dt
        do while (.not. qmcl_trainer_done(trainer))
            padded = u([(modulo(i, nx) + 1, i=-ghosts, nx + ghosts - 1)], [(modulo(j, ny) + 1, j=-ghosts, ny + ghosts - 1)], :)
            call qmcl_trainer_tendency(trainer, [(qmcl_array_of(padded(:, :, i)), i=1, 2)], &
                                       [(qmcl_array_of(forcing(:, :, i)), i=1, 2)], error, time)
            call expect(QMCL_OK)
            step = 1.875_c_double * dt - step
            u = u + step * (forcing - u / 2)
            time = time + step
        end do
        call qmcl_trainer_free(trainer, error)
        call expect(QMCL_OK)
        print *, forcing
    end subroutine

    function argument(number) result(text)
        integer, intent(in) :: number
        character(4096) :: text
        call get_command_argument(number, text)
    end function

    subroutine expect(code)
        integer(c_int), intent(in) :: code
        if (error%code == code) return
        print *, error%code, qmcl_message(error)
        error stop 1
    end subroutine
end program
