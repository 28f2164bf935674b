! The paper's shallow water on a ring of MPI ranks, closed by an exported model. Its steps are those of `qmcl predict`.
!
!   mpirun -n 3 shallow_water initial.bin final.bin STEPS [weights.qmcl]
!
! Both files hold doubles: the numbers of cells and of members, dx, dt and gravity; then h and q as (cell, member).
! Without weights it is the plain solver. It prints the seconds that the steps took.
program shallow_water
    use, intrinsic :: iso_fortran_env, only: real64, error_unit
    use mpi
    use qmcl
    use scheme
    implicit none

    type(qmcl_model) :: model
    type(qmcl_closure) :: closure
    type(qmcl_error) :: error
    type(qmcl_array) :: inputs(2), terms(2), trusts(2)
    ! All are (cell or face, member, field). Face i lies below cell i.
    real(real64), allocatable, target :: u(:, :, :), term(:, :, :), trust(:, :, :)
    real(real64), allocatable :: start(:, :, :), whole(:, :, :)
    real(real64) :: header(5), seconds
    integer :: rank, ranks, status, cells, members, first, n, ghosts, steps, step, stage, member
    logical :: is_closed

    call mpi_init(status)
    call mpi_comm_rank(mpi_comm_world, rank, status)
    call mpi_comm_size(mpi_comm_world, ranks, status)
    call read_problem()
    ghosts = 1
    if (is_closed) call create_closure()
    if (cells / ranks < ghosts) call fail("a rank has fewer cells than ghosts")
    allocate (u(1 - ghosts:n + ghosts, members, 2), start(n, members, 2))
    u(1:n, :, :) = whole(first + 1:first + n, :, :)
    if (is_closed) call describe_arrays()

    seconds = -mpi_wtime()
    do step = 1, steps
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
    end do
    seconds = seconds + mpi_wtime()

    call write_result()
    call qmcl_closure_free(closure)
    call qmcl_model_free(model)
    call mpi_finalize(status)

contains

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

    subroutine read_problem()
        character(4096) :: text
        integer :: file
        if (command_argument_count() < 3) call fail("give two files, the steps, and perhaps weights")
        is_closed = command_argument_count() > 3
        text = argument(3)
        read (text, *) steps
        open (newunit=file, file=argument(1), access="stream", status="old", action="read")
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
    end subroutine

    subroutine create_closure()
        type(qmcl_info) :: info
        type(qmcl_box) :: box
        call qmcl_model_read(argument(4), model, error)
        call check()
        call qmcl_model_describe(model, info, error)
        call check()
        if (info%axes /= 1 .or. info%inputs /= 2 .or. info%gives_fluxes == 0) &
            call fail("these weights close another equation")
        hands_over = info%hands_over /= 0
        ghosts = max(2, info%ghosts)
        box%cells(1) = n
        box%first(1) = first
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

    subroutine write_result()
        real(real64), allocatable :: own(:, :, :)
        integer :: file
        allocate (own(cells, members, 2), source=0.0_real64)
        own(first + 1:first + n, :, :) = u(1:n, :, :)
        call mpi_reduce(own, whole, size(whole), mpi_double_precision, mpi_sum, 0, mpi_comm_world, status)
        if (rank > 0) return
        if (.not. all(abs(whole) < huge(whole))) call fail("the run blew up")
        open (newunit=file, file=argument(2), access="stream", status="replace", action="write")
        write (file) header, whole
        close (file)
        print "(es10.4)", seconds
    end subroutine
end program
