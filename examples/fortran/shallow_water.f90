! The paper's shallow water on a ring of MPI ranks. It trains a closure in its own loop, or runs with an exported one.
!
!   mpirun -n 2 shallow_water train initial.bin train.toml results
!   mpirun -n 2 shallow_water run initial.bin later.bin STEPS EVERY [weights.qmcl]
!
! The two .bin files hold doubles: the numbers of cells and of members, dx, dt and gravity; then h and q as
! (cell, member). Training starts from the first member. A run writes h and q after EVERY so many steps, and prints the
! seconds that the steps took. Without weights it is the plain solver, and with them its steps are those of
! `qmcl predict`.
program shallow_water
    use, intrinsic :: iso_fortran_env, only: real64, error_unit
    use mpi
    use qmcl
    use qmcl_training
    use scheme
    implicit none

    type(qmcl_model) :: model
    type(qmcl_closure) :: closure
    type(qmcl_box) :: box
    type(qmcl_error) :: error
    type(qmcl_array) :: inputs(2), terms(2), trusts(2)
    ! All are (cell or face, member, field). Face i lies below cell i.
    real(real64), allocatable, target :: u(:, :, :), term(:, :, :), trust(:, :, :)
    real(real64), allocatable :: start(:, :, :), whole(:, :, :)
    real(real64) :: header(5)
    integer :: rank, ranks, status, cells, members, first, n, ghosts

    call mpi_init(status)
    call mpi_comm_rank(mpi_comm_world, rank, status)
    call mpi_comm_size(mpi_comm_world, ranks, status)
    if (argument(1) == "train" .and. command_argument_count() == 4) then
        call train()
    else if (argument(1) == "run" .and. command_argument_count() >= 5) then
        call run(is_closed=command_argument_count() > 5)
    else
        call fail("give `train INITIAL CONFIG OUT`, or `run INITIAL LATER STEPS EVERY [WEIGHTS]`")
    end if
    call mpi_finalize(status)

contains

    subroutine train()
        type(qmcl_trainer) :: trainer
        real(real64), allocatable, target :: forcing(:, :)
        integer :: stage
        call read_problem()
        members = 1
        call allocate_state(ghost_layers=1)
        allocate (forcing(n, 2))
        inputs = [qmcl_array_of(u(:, 1, 1)), qmcl_array_of(u(:, 1, 2))]
        terms = [qmcl_array_of(forcing(:, 1)), qmcl_array_of(forcing(:, 2))]

        call qmcl_trainer_create(argument(3), argument(4), mpi_comm_world, box, trainer, error)
        call check_training()
        do while (.not. qmcl_trainer_done(trainer))
            call qmcl_trainer_tendency(trainer, inputs, terms, error)
            call check_training()
            start = u(1:n, :, :)
            do stage = 1, 2
                call exchange_ghosts()
                call plain_stage(n, u(:, 1, 1), u(:, 1, 2))
                u(1:n, 1, :) = u(1:n, 1, :) + dt * forcing
            end do
            u(1:n, :, :) = 0.5_real64 * (start + u(1:n, :, :))
        end do
        call qmcl_trainer_free(trainer, error)
        call check_training()
    end subroutine

    ! All ranks get the same error. The status 75 makes jobs/submit requeue the job.
    subroutine check_training()
        if (error%code == QMCL_OK) return
        if (rank == 0) write (error_unit, "(2a)") "shallow_water: ", qmcl_message(error)
        call mpi_finalize(status)
        if (error%code == QMCL_STOPPED) stop 75
        stop 1
    end subroutine

    subroutine run(is_closed)
        logical, intent(in) :: is_closed
        real(real64) :: seconds
        integer :: every, step, file
        every = count_in(argument(5))
        call read_problem()
        if (is_closed) then
            call create_closure()
        else
            call allocate_state(ghost_layers=1)
        end if
        if (rank == 0) then
            open (newunit=file, file=argument(3), access="stream", status="replace", action="write")
            write (file) header
        end if

        seconds = 0
        do step = 1, count_in(argument(4))
            seconds = seconds - mpi_wtime()
            call take_step(is_closed)
            seconds = seconds + mpi_wtime()
            if (modulo(step, every) == 0) call write_state(file)
        end do

        if (rank == 0) then
            close (file)
            print "(es10.4)", seconds
        end if
        call qmcl_closure_free(closure)
        call qmcl_model_free(model)
    end subroutine

    subroutine take_step(is_closed)
        logical, intent(in) :: is_closed
        integer :: stage, member
        start = u(1:n, :, :)
        do stage = 1, 2
            call exchange_ghosts()
            if (is_closed .and. stage == 1) then
                call qmcl_closure_evaluate(closure, inputs, terms, error, trust=trusts)
                call check()
            end if
            do member = 1, members
                if (is_closed) then
                    call closed_stage(n, u(-1:n + 2, member, 1), u(-1:n + 2, member, 2), term(:, member, :), &
                                      trust(:, member, :))
                else
                    call plain_stage(n, u(:, member, 1), u(:, member, 2))
                end if
            end do
        end do
        u(1:n, :, :) = 0.5_real64 * (start + u(1:n, :, :))
    end subroutine

    subroutine fail(reason)
        character(*), intent(in) :: reason
        write (error_unit, "(2a)") "shallow_water: ", reason
        call mpi_abort(mpi_comm_world, 1, status)
    end subroutine

    subroutine check()
        if (error%code /= QMCL_OK) call fail(qmcl_message(error))
    end subroutine

    function argument(number) result(text)
        integer, intent(in) :: number
        character(4096) :: text
        call get_command_argument(number, text)
    end function

    integer function count_in(text)
        character(*), intent(in) :: text
        integer :: fault
        read (text, *, iostat=fault) count_in
        if (fault /= 0 .or. count_in < 1) call fail("STEPS and EVERY must be positive whole numbers")
    end function

    subroutine read_problem()
        integer :: file
        open (newunit=file, file=argument(2), access="stream", status="old", action="read")
        read (file) header
        cells = nint(header(1))
        members = nint(header(2))
        dx = header(3)
        dt = header(4)
        gravity = header(5)
        allocate (whole(cells, members, 2))
        read (file) whole
        close (file)
        first = rank * cells / ranks
        n = (rank + 1) * cells / ranks - first
        box%cells(1) = n
        box%first(1) = first
    end subroutine

    subroutine allocate_state(ghost_layers)
        integer, intent(in) :: ghost_layers
        ghosts = ghost_layers
        if (cells / ranks < ghosts) call fail("a rank has fewer cells than ghosts")
        allocate (u(1 - ghosts:n + ghosts, members, 2), start(n, members, 2))
        u(1:n, :, :) = whole(first + 1:first + n, :members, :)
    end subroutine

    subroutine create_closure()
        type(qmcl_info) :: info
        call qmcl_model_read(argument(6), model, error)
        call check()
        call qmcl_model_describe(model, info, error)
        call check()
        if (info%axes /= 1 .or. info%inputs /= 2 .or. info%gives_fluxes == 0) &
            call fail("these weights close another equation")
        hands_over = info%hands_over /= 0
        call allocate_state(ghost_layers=max(2, info%ghosts))
        call describe_arrays()
        box%period(1) = cells
        box%members = members
        box%spacing(1) = dx
        box%time_step = dt
        call qmcl_closure_create(model, box, closure, error)
        call check()
    end subroutine

    ! The second index numbers members, and is no axis of the model.
    type(qmcl_array) function of_all_members(values) result(array)
        real(real64), target :: values(:, :)
        array = qmcl_array_of(values)
        array%member_stride = array%stride(2)
    end function

    subroutine describe_arrays()
        integer :: field
        allocate (term(n + 1, members, 2), trust(n + 1, members, 2))
        do field = 1, 2
            inputs(field) = of_all_members(u(:, :, field))
            terms(field) = of_all_members(term(:, :, field))
            trusts(field) = of_all_members(trust(:, :, field))
        end do
    end subroutine

    ! Every rank sends to the one `shift` places along the ring.
    subroutine pass_on(sent, received, shift)
        real(real64), intent(in) :: sent(2 * ghosts * members)
        real(real64), intent(out) :: received(2 * ghosts * members)
        integer, intent(in) :: shift
        call mpi_sendrecv(sent, size(sent), mpi_double_precision, modulo(rank + shift, ranks), 0, &
                          received, size(received), mpi_double_precision, modulo(rank - shift, ranks), 0, &
                          mpi_comm_world, mpi_status_ignore, status)
    end subroutine

    subroutine exchange_ghosts()
        call pass_on(u(n - ghosts + 1:n, :, :), u(:0, :, :), 1)
        call pass_on(u(1:ghosts, :, :), u(n + 1:, :, :), -1)
    end subroutine

    subroutine write_state(file)
        integer, intent(in) :: file
        real(real64), allocatable :: own(:, :, :)
        allocate (own(cells, members, 2), source=0.0_real64)
        own(first + 1:first + n, :, :) = u(1:n, :, :)
        call mpi_reduce(own, whole, size(whole), mpi_double_precision, mpi_sum, 0, mpi_comm_world, status)
        if (rank > 0) return
        if (.not. all(abs(whole) < huge(whole))) call fail("the run blew up")
        write (file) whole
    end subroutine
end program
