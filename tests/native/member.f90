! A member of a family of shallow waters in 2D:  member WEIGHTS INPUT
! The input holds the cells, the time step, the gravity, the padded widths and the padded state.
program member
    use, intrinsic :: iso_c_binding
    use qmcl
    implicit none
    type(qmcl_model) :: model
    type(qmcl_closure) :: closure
    type(qmcl_info) :: info
    type(qmcl_box) :: box
    type(qmcl_error) :: error
    real(c_double), allocatable, target :: widths(:, :, :), wrong(:, :), u(:, :, :), along_x(:, :, :), along_y(:, :, :)
    real(c_double), allocatable, target :: tendency(:, :, :)
    real(c_double) :: gravity
    character(4096) :: path
    integer :: unit, nx, ny, i

    call get_command_argument(1, path)
    call qmcl_model_read(path, model, error)
    call expect(QMCL_OK)
    call qmcl_model_describe(model, info, error)
    call get_command_argument(2, path)
    open (newunit=unit, file=path)
    read (unit, *) nx, ny, box%time_step, gravity
    allocate (widths(nx + 2 * info%ghosts, ny + 2 * info%ghosts, 2), u(nx + 2 * info%ghosts, ny + 2 * info%ghosts, 3))
    allocate (along_x(nx + 1, ny, 3), along_y(nx, ny + 1, 3), tendency(nx, ny, 3))
    read (unit, *) widths, u
    box%cells(:2) = [nx, ny]
    call qmcl_closure_create(model, box, closure, error)
    call qmcl_closure_set_spacing(closure, [(qmcl_array_of(widths(:, :, i)), i=1, 2)], error)
    call expect(QMCL_OK)
    call qmcl_closure_set_parameter(closure, "gravity", gravity, error)
    call expect(QMCL_OK)

    ! Bad calls leave the member as it is.
    wrong = -widths(:, :, 1)
    call qmcl_closure_set_spacing(closure, [qmcl_array_of(widths(:, :, 2)), qmcl_array_of(wrong)], error)
    call expect(QMCL_BAD_ARGUMENT)
    call qmcl_closure_set_spacing(closure, [qmcl_array_of(wrong)], error)
    call expect(QMCL_BAD_ARGUMENT)
    call qmcl_closure_set_parameter(closure, "levity", gravity, error)
    call expect(QMCL_BAD_ARGUMENT)

    call qmcl_closure_evaluate(closure, [(qmcl_array_of(u(:, :, i)), i=1, 3)], &
        [(qmcl_array_of(along_x(:, :, i)), i=1, 3), (qmcl_array_of(along_y(:, :, i)), i=1, 3)], error)
    call expect(QMCL_OK)
    call qmcl_closure_tendency(closure, [(qmcl_array_of(u(:, :, i)), i=1, 3)], [qmcl_array_of(tendency(:, :, 1))], error)
    call expect(QMCL_BAD_ARGUMENT)
    call qmcl_closure_tendency(closure, [(qmcl_array_of(u(:, :, i)), i=1, 3)], &
        [(qmcl_array_of(tendency(:, :, i)), i=1, 3)], error)
    call expect(QMCL_OK)
    print *, qmcl_closure_coverage(closure), along_x, along_y, tendency
    call qmcl_closure_free(closure)
    call qmcl_model_free(model)
    deallocate (widths, wrong, u, along_x, along_y, tendency)
contains
    subroutine expect(code)
        integer(c_int), intent(in) :: code
        if (error%code == code) return
        print *, error%code, qmcl_message(error)
        error stop
    end subroutine
end program
