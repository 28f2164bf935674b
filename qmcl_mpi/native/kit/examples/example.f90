! Does what example.c does, on arrays in Fortran's order.
!
!   example_fortran weights.qmcl examples/expected.txt
program example
    use, intrinsic :: iso_fortran_env, only: real64, error_unit
    use, intrinsic :: ieee_arithmetic, only: ieee_is_nan
    use qmcl
    implicit none

    type(qmcl_model) :: model
    type(qmcl_closure) :: closure
    type(qmcl_info) :: info
    type(qmcl_box) :: box
    type(qmcl_error) :: error
    type(qmcl_array), allocatable :: inputs(:), terms(:)
    real(real64), allocatable, target :: state(:, :, :, :), widths(:, :, :, :), outputs(:, :, :, :), novelty(:, :, :)
    real(real64) :: tolerance, worst
    character(4096) :: weights_path, expected_path
    integer :: file, cells(3), ghosts(3), last(3), steps, step, n, instructions
    logical :: all_agree = .true.

    if (command_argument_count() /= 2) error stop "give the weights file and the expected values"
    call get_command_argument(1, weights_path)
    call get_command_argument(2, expected_path)
    call qmcl_model_read(weights_path, model, error)
    call check()
    call qmcl_model_describe(model, info, error)
    call check()

    do instructions = QMCL_PLAIN, QMCL_AVX512
        if (qmcl_has_instructions(instructions)) call close_steps()
    end do
    call qmcl_model_free(model)
    if (.not. all_agree) error stop 1

contains

    subroutine close_steps()
        open (newunit=file, file=expected_path, status="old", action="read")
        read (file, *) cells, steps, tolerance
        box%cells = cells
        box%whole = cells
        box%period = cells
        box%instructions = instructions

        ghosts = merge(info%ghosts, 0, [1, 2, 3] <= info%axes)
        allocate (state(1 - ghosts(1):cells(1) + ghosts(1), 1 - ghosts(2):cells(2) + ghosts(2), &
                        1 - ghosts(3):cells(3) + ghosts(3), info%inputs))
        allocate (outputs(cells(1) + 1, cells(2) + 1, cells(3) + 1, info%outputs))
        allocate (novelty(cells(1), cells(2), cells(3)), inputs(info%inputs), terms(info%outputs))
        do n = 1, info%inputs
            inputs(n) = qmcl_array_of(state(:, :, :, n))
        end do
        do n = 1, info%outputs
            last = extent_of_output(n)
            terms(n) = qmcl_array_of(outputs(:last(1), :last(2), :last(3), n))
        end do
        allocate (widths(size(state, 1), size(state, 2), size(state, 3), info%axes * info%needs_spacing))
        do n = 1, size(widths, 4)
            call read_next(widths(:, :, :, n))
        end do
        call create_closure()

        worst = 0
        do step = 1, steps
            ! Here a solver fills its ghost cells.
            do n = 1, info%inputs
                call read_next(state(:, :, :, n))
            end do
            call qmcl_closure_evaluate(closure, inputs, terms, error, novelty=qmcl_array_of(novelty))
            call check()
            ! Here it adds the terms to its own fluxes or tendencies, in every stage of the step.
            do n = 1, info%outputs
                last = extent_of_output(n)
                call compare(outputs(:last(1), :last(2), :last(3), n))
            end do
            call compare(novelty)
            if (step == 1) call restart()
        end do
        print "(3a, es7.1, a, es7.1, a)", "Fortran, with ", qmcl_closure_instructions(closure), &
            " instructions: off by ", worst, " from Python, where ", tolerance, " is allowed"

        close (file)
        deallocate (state, widths, outputs, novelty, inputs, terms)
        call qmcl_closure_free(closure)
        all_agree = all_agree .and. worst <= tolerance
    end subroutine

    subroutine create_closure()
        integer :: axis
        call qmcl_closure_create(model, box, closure, error)
        call check()
        if (info%needs_spacing == 0) return
        call qmcl_closure_set_spacing(closure, [(qmcl_array_of(widths(:, :, :, axis)), axis=1, info%axes)], error)
        call check()
    end subroutine

    subroutine check()
        if (error%code == QMCL_OK) return
        write (error_unit, "(2a)") "example_fortran: ", qmcl_message(error)
        error stop 1
    end subroutine

    ! A flux has one more face than cells along its own axis.
    function extent_of_output(number) result(extent)
        integer, intent(in) :: number
        integer :: extent(3)
        extent = cells + merge(info%gives_fluxes, 0, [1, 2, 3] == 1 + (number - 1) * info%axes / info%outputs)
    end function

    subroutine read_next(values)
        real(real64), intent(out) :: values(:, :, :)
        integer :: i, j
        read (file, *) ((values(i, j, :), j=1, size(values, 2)), i=1, size(values, 1))
    end subroutine

    subroutine compare(values)
        real(real64), intent(in) :: values(:, :, :)
        real(real64) :: expected(size(values, 1), size(values, 2), size(values, 3))
        call read_next(expected)
        worst = max(worst, maxval(abs(values - expected)) / max(maxval(abs(expected)), 1e-300_real64))
        if (any(ieee_is_nan(values))) worst = huge(worst)
    end subroutine

    ! What a solver does when one job ends and the next begins.
    subroutine restart()
        real(real64), allocatable :: saved(:)
        allocate (saved(qmcl_closure_state_size(closure)))
        call qmcl_closure_save(closure, saved, error)
        call check()
        call qmcl_closure_free(closure)

        call create_closure()
        call qmcl_closure_restore(closure, saved, error)
        call check()
    end subroutine
end program
