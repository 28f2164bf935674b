! The closure for a solver in Fortran 2008. src/qmcl.h says what each procedure does.
!
! An array's first index is the model's first axis. For any other order, change the extent and stride that
! qmcl_array_of gives. Inputs and outputs are numbered from 1 here; box%first counts cells from 0, as in C.
module qmcl
    use, intrinsic :: iso_c_binding
    implicit none
    private

    public :: qmcl_error, qmcl_info, qmcl_box, qmcl_array, qmcl_model, qmcl_closure, qmcl_array_of, qmcl_message
    public :: qmcl_model_read, qmcl_model_parse, qmcl_model_free, qmcl_model_describe
    public :: qmcl_model_input_name, qmcl_model_output_name, qmcl_has_instructions
    public :: qmcl_closure_create, qmcl_closure_free, qmcl_closure_instructions, qmcl_closure_set_mask
    public :: qmcl_closure_set_parameter, qmcl_closure_set_spacing, qmcl_closure_coverage
    public :: qmcl_closure_evaluate, qmcl_closure_tendency, qmcl_closure_is_holding, qmcl_closure_warm_up
    public :: qmcl_closure_reset, qmcl_closure_state_size, qmcl_closure_save, qmcl_closure_restore

    integer(c_int), parameter, public :: QMCL_OK = 0, QMCL_BAD_ARGUMENT = 1, QMCL_CANNOT_READ = 2, &
        QMCL_BAD_WEIGHTS = 3, QMCL_NO_MEMORY = 4, QMCL_NOT_FINITE = 5, QMCL_BAD_STATE = 6, QMCL_BAD_BUILD = 7
    integer(c_int), parameter, public :: QMCL_BEST = 0, QMCL_PLAIN = 1, QMCL_AVX2 = 2, QMCL_AVX512 = 3

    type, bind(c) :: qmcl_error
        integer(c_int) :: code = QMCL_OK
        character(kind=c_char) :: message(252) = c_null_char
    end type

    type, bind(c) :: qmcl_info
        integer(c_int) :: axes = 0, inputs = 0, outputs = 0, ghosts = 0, gives_fluxes = 0, needs_sum = 0
        integer(c_int) :: hands_over = 0, hold = 0, warm_up_steps = 0, single_precision = 0, needs_spacing = 0
        integer(c_int) :: has_walls = 0
        real(c_double) :: time_step = 0, spacing(3) = 0
    end type

    type, bind(c) :: qmcl_box
        integer(c_int64_t) :: cells(3) = 0, first(3) = 0, whole(3) = 0, period(3) = 0, members = 0, first_member = 0
        real(c_double) :: spacing(3) = 0, time_step = 0
        integer(c_int) :: threads = 0, instructions = QMCL_BEST, lower_faces_only = 0
        type(c_funptr) :: sum = c_null_funptr
        type(c_ptr) :: context = c_null_ptr
    end type

    type, bind(c) :: qmcl_array
        type(c_ptr) :: data = c_null_ptr
        integer(c_int64_t) :: extent(3) = 1, stride(3) = 0, member_stride = 0
    end type

    type, bind(c) :: results
        type(c_ptr) :: terms, variance, trust, novelty
    end type

    type :: qmcl_model
        type(c_ptr), private :: handle = c_null_ptr
    end type

    type :: qmcl_closure
        type(c_ptr), private :: handle = c_null_ptr
        type(qmcl_info), private :: info
    end type

    ! Describes an array or a section of one, without copying it. The array must have the TARGET attribute.
    interface qmcl_array_of
        module procedure array_of_1d, array_of_2d, array_of_3d
    end interface

    interface
        integer(c_int) function c_read(path, model, error) bind(c, name="qmcl_model_read")
            import
            character(kind=c_char), intent(in) :: path(*)
            type(c_ptr), intent(out) :: model
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_parse(bytes, size, model, error) bind(c, name="qmcl_model_parse")
            import
            character(kind=c_char), intent(in) :: bytes(*)
            integer(c_size_t), value :: size
            type(c_ptr), intent(out) :: model
            type(qmcl_error), intent(out) :: error
        end function

        subroutine c_free_model(model) bind(c, name="qmcl_model_free")
            import
            type(c_ptr), value :: model
        end subroutine

        integer(c_int) function c_describe(model, info, error) bind(c, name="qmcl_model_describe")
            import
            type(c_ptr), value :: model
            type(qmcl_info), intent(out) :: info
            type(qmcl_error), intent(out) :: error
        end function

        type(c_ptr) function c_input_name(model, index) bind(c, name="qmcl_model_input_name")
            import
            type(c_ptr), value :: model
            integer(c_int), value :: index
        end function

        type(c_ptr) function c_output_name(model, index) bind(c, name="qmcl_model_output_name")
            import
            type(c_ptr), value :: model
            integer(c_int), value :: index
        end function

        integer(c_int) function c_create(model, box, closure, error) bind(c, name="qmcl_closure_create")
            import
            type(c_ptr), value :: model
            type(qmcl_box), intent(in) :: box
            type(c_ptr), intent(out) :: closure
            type(qmcl_error), intent(out) :: error
        end function

        subroutine c_free_closure(closure) bind(c, name="qmcl_closure_free")
            import
            type(c_ptr), value :: closure
        end subroutine

        type(c_ptr) function c_instructions(closure) bind(c, name="qmcl_closure_instructions")
            import
            type(c_ptr), value :: closure
        end function

        integer(c_int) function c_set_mask(closure, mask, error) bind(c, name="qmcl_closure_set_mask")
            import
            type(c_ptr), value :: closure, mask
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_set_parameter(closure, name, number, error) bind(c, name="qmcl_closure_set_parameter")
            import
            type(c_ptr), value :: closure
            character(kind=c_char), intent(in) :: name(*)
            real(c_double), value :: number
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_set_spacing(closure, widths, error) bind(c, name="qmcl_closure_set_spacing")
            import
            type(c_ptr), value :: closure, widths
            type(qmcl_error), intent(out) :: error
        end function

        real(c_double) function c_coverage(closure) bind(c, name="qmcl_closure_coverage")
            import
            type(c_ptr), value :: closure
        end function

        integer(c_int) function c_evaluate(closure, inputs, wanted, error) bind(c, name="qmcl_closure_evaluate")
            import
            type(c_ptr), value :: closure, inputs
            type(results), intent(in) :: wanted
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_tendency(closure, inputs, tendencies, error) bind(c, name="qmcl_closure_tendency")
            import
            type(c_ptr), value :: closure, inputs, tendencies
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_has_instructions(instructions) bind(c, name="qmcl_has_instructions")
            import
            integer(c_int), value :: instructions
        end function

        integer(c_int) function c_is_holding(closure) bind(c, name="qmcl_closure_is_holding")
            import
            type(c_ptr), value :: closure
        end function

        integer(c_int) function c_warm_up(closure, inputs, error) bind(c, name="qmcl_closure_warm_up")
            import
            type(c_ptr), value :: closure, inputs
            type(qmcl_error), intent(out) :: error
        end function

        subroutine c_reset(closure) bind(c, name="qmcl_closure_reset")
            import
            type(c_ptr), value :: closure
        end subroutine

        integer(c_int64_t) function c_state_size(closure) bind(c, name="qmcl_closure_state_size")
            import
            type(c_ptr), value :: closure
        end function

        integer(c_int) function c_save(closure, state, size, error) bind(c, name="qmcl_closure_save")
            import
            type(c_ptr), value :: closure
            real(c_double), intent(out) :: state(*)
            integer(c_int64_t), value :: size
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_restore(closure, state, size, error) bind(c, name="qmcl_closure_restore")
            import
            type(c_ptr), value :: closure
            real(c_double), intent(in) :: state(*)
            integer(c_int64_t), value :: size
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_size_t) function c_strlen(text) bind(c, name="strlen")
            import
            type(c_ptr), value :: text
        end function
    end interface

contains

    ! ---- Text and arrays ----

    function joined(letters) result(text)
        character(kind=c_char), intent(in) :: letters(:)
        character(size(letters)) :: text
        text = transfer(letters, text)
    end function

    ! Empty for NULL.
    function text_at(address) result(text)
        type(c_ptr), intent(in) :: address
        character(:), allocatable :: text
        character(kind=c_char), pointer :: letters(:)
        text = ""
        if (.not. c_associated(address)) return
        call c_f_pointer(address, letters, [c_strlen(address)])
        text = joined(letters)
    end function

    function qmcl_message(error) result(text)
        type(qmcl_error), intent(in) :: error
        character(:), allocatable :: text
        text = joined(error%message)
        text = text(:index(text // c_null_char, c_null_char) - 1)
    end function

    integer(c_int64_t) function doubles_between(first, second)
        type(c_ptr), intent(in) :: first, second
        doubles_between = (transfer(second, 0_c_intptr_t) - transfer(first, 0_c_intptr_t)) / c_sizeof(0.0_c_double)
    end function

    type(qmcl_array) function array_of_1d(values) result(array)
        real(c_double), target :: values(:)
        array%extent(1) = size(values)
        if (size(values) == 0) return
        array%data = c_loc(values(1))
        array%stride(1) = doubles_between(array%data, c_loc(values(min(2, size(values)))))
    end function

    type(qmcl_array) function array_of_2d(values) result(array)
        real(c_double), target :: values(:, :)
        array%extent(:2) = shape(values)
        if (size(values) == 0) return
        array%data = c_loc(values(1, 1))
        array%stride(1) = doubles_between(array%data, c_loc(values(min(2, size(values, 1)), 1)))
        array%stride(2) = doubles_between(array%data, c_loc(values(1, min(2, size(values, 2)))))
    end function

    type(qmcl_array) function array_of_3d(values) result(array)
        real(c_double), target :: values(:, :, :)
        array%extent = shape(values)
        if (size(values) == 0) return
        array%data = c_loc(values(1, 1, 1))
        array%stride(1) = doubles_between(array%data, c_loc(values(min(2, size(values, 1)), 1, 1)))
        array%stride(2) = doubles_between(array%data, c_loc(values(1, min(2, size(values, 2)), 1)))
        array%stride(3) = doubles_between(array%data, c_loc(values(1, 1, min(2, size(values, 3)))))
    end function

    ! NULL if the list is absent. C cannot see a list's length, so that is checked here.
    function list_at(arrays, needed, name, error) result(address)
        type(qmcl_array), intent(in), target, optional :: arrays(:)
        integer(c_int), intent(in) :: needed
        character(*), intent(in) :: name
        type(qmcl_error), intent(inout) :: error
        type(c_ptr) :: address
        character(80) :: text
        address = c_null_ptr
        if (.not. present(arrays)) return
        if (size(arrays) == needed .and. needed > 0 .and. is_contiguous(arrays)) then
            address = c_loc(arrays(1))
        else
            write (text, "(a, ' must be a contiguous list of ', i0, ' arrays, but has ', i0)") &
                name, needed, size(arrays)
            error%code = QMCL_BAD_ARGUMENT
            error%message(:len_trim(text) + 1) = transfer(trim(text) // c_null_char, error%message)
        end if
    end function

    ! ---- Models. What can fail is a subroutine, and sets error%code ----

    subroutine qmcl_model_read(path, model, error)
        character(*), intent(in) :: path
        type(qmcl_model), intent(out) :: model
        type(qmcl_error), intent(out) :: error
        error%code = c_read(trim(path) // c_null_char, model%handle, error)
    end subroutine

    subroutine qmcl_model_parse(bytes, model, error)
        character(kind=c_char), intent(in) :: bytes(:)
        type(qmcl_model), intent(out) :: model
        type(qmcl_error), intent(out) :: error
        error%code = c_parse(bytes, size(bytes, kind=c_size_t), model%handle, error)
    end subroutine

    subroutine qmcl_model_free(model)
        type(qmcl_model), intent(inout) :: model
        call c_free_model(model%handle)
        model%handle = c_null_ptr
    end subroutine

    subroutine qmcl_model_describe(model, info, error)
        type(qmcl_model), intent(in) :: model
        type(qmcl_info), intent(out) :: info
        type(qmcl_error), intent(out) :: error
        error%code = c_describe(model%handle, info, error)
    end subroutine

    function qmcl_model_input_name(model, number) result(name)
        type(qmcl_model), intent(in) :: model
        integer, intent(in) :: number
        character(:), allocatable :: name
        name = text_at(c_input_name(model%handle, int(number - 1, c_int)))
    end function

    function qmcl_model_output_name(model, number) result(name)
        type(qmcl_model), intent(in) :: model
        integer, intent(in) :: number
        character(:), allocatable :: name
        name = text_at(c_output_name(model%handle, int(number - 1, c_int)))
    end function

    ! ---- Closures ----

    subroutine qmcl_closure_create(model, box, closure, error)
        type(qmcl_model), intent(in) :: model
        type(qmcl_box), intent(in) :: box
        type(qmcl_closure), intent(out) :: closure
        type(qmcl_error), intent(out) :: error
        error%code = c_create(model%handle, box, closure%handle, error)
        if (error%code == QMCL_OK) call qmcl_model_describe(model, closure%info, error)
    end subroutine

    subroutine qmcl_closure_free(closure)
        type(qmcl_closure), intent(inout) :: closure
        call c_free_closure(closure%handle)
        closure = qmcl_closure()
    end subroutine

    function qmcl_closure_instructions(closure) result(name)
        type(qmcl_closure), intent(in) :: closure
        character(:), allocatable :: name
        name = text_at(c_instructions(closure%handle))
    end function

    subroutine qmcl_closure_set_mask(closure, mask, error)
        type(qmcl_closure), intent(inout) :: closure
        type(qmcl_array), intent(in), target, optional :: mask
        type(qmcl_error), intent(out) :: error
        type(c_ptr) :: address
        address = c_null_ptr
        if (present(mask)) address = c_loc(mask)
        error%code = c_set_mask(closure%handle, address, error)
    end subroutine

    subroutine qmcl_closure_set_parameter(closure, name, number, error)
        type(qmcl_closure), intent(inout) :: closure
        character(*), intent(in) :: name
        real(c_double), intent(in) :: number
        type(qmcl_error), intent(out) :: error
        error%code = c_set_parameter(closure%handle, trim(name) // c_null_char, number, error)
    end subroutine

    subroutine qmcl_closure_set_spacing(closure, widths, error)
        type(qmcl_closure), intent(inout) :: closure
        type(qmcl_array), intent(in), target :: widths(:)
        type(qmcl_error), intent(out) :: error
        type(c_ptr) :: given
        given = list_at(widths, closure%info%axes, "widths", error)
        if (goes_to_c(closure, error)) error%code = c_set_spacing(closure%handle, given, error)
    end subroutine

    real(c_double) function qmcl_closure_coverage(closure)
        type(qmcl_closure), intent(in) :: closure
        qmcl_closure_coverage = c_coverage(closure%handle)
    end function

    subroutine qmcl_closure_evaluate(closure, inputs, terms, error, variance, trust, novelty)
        type(qmcl_closure), intent(inout) :: closure
        type(qmcl_array), intent(in), target, optional :: inputs(:), terms(:), variance(:), trust(:), novelty
        type(qmcl_error), intent(out) :: error
        type(results) :: wanted
        type(c_ptr) :: given
        given = list_at(inputs, closure%info%inputs, "inputs", error)
        wanted%terms = list_at(terms, closure%info%outputs, "terms", error)
        wanted%variance = list_at(variance, closure%info%outputs, "variance", error)
        wanted%trust = list_at(trust, closure%info%outputs, "trust", error)
        wanted%novelty = c_null_ptr
        if (present(novelty)) wanted%novelty = c_loc(novelty)
        if (goes_to_c(closure, error)) error%code = c_evaluate(closure%handle, given, wanted, error)
    end subroutine

    subroutine qmcl_closure_tendency(closure, inputs, tendencies, error)
        type(qmcl_closure), intent(inout) :: closure
        type(qmcl_array), intent(in), target :: inputs(:), tendencies(:)
        type(qmcl_error), intent(out) :: error
        type(c_ptr) :: given, wanted
        integer(c_int) :: needed
        needed = closure%info%outputs
        if (closure%info%gives_fluxes /= 0) needed = needed / closure%info%axes
        given = list_at(inputs, closure%info%inputs, "inputs", error)
        wanted = list_at(tendencies, needed, "tendencies", error)
        if (goes_to_c(closure, error)) error%code = c_tendency(closure%handle, given, wanted, error)
    end subroutine

    ! A closure that was never created has lists of no length. C then names the real fault.
    logical function goes_to_c(closure, error)
        type(qmcl_closure), intent(in) :: closure
        type(qmcl_error), intent(in) :: error
        goes_to_c = error%code == QMCL_OK .or. .not. c_associated(closure%handle)
    end function

    logical function qmcl_has_instructions(instructions)
        integer, intent(in) :: instructions
        qmcl_has_instructions = c_has_instructions(int(instructions, c_int)) /= 0
    end function

    logical function qmcl_closure_is_holding(closure)
        type(qmcl_closure), intent(in) :: closure
        qmcl_closure_is_holding = c_is_holding(closure%handle) /= 0
    end function

    subroutine qmcl_closure_warm_up(closure, inputs, error)
        type(qmcl_closure), intent(inout) :: closure
        type(qmcl_array), intent(in), target :: inputs(:)
        type(qmcl_error), intent(out) :: error
        type(c_ptr) :: given
        given = list_at(inputs, closure%info%inputs, "inputs", error)
        if (goes_to_c(closure, error)) error%code = c_warm_up(closure%handle, given, error)
    end subroutine

    subroutine qmcl_closure_reset(closure)
        type(qmcl_closure), intent(inout) :: closure
        call c_reset(closure%handle)
    end subroutine

    integer(c_int64_t) function qmcl_closure_state_size(closure)
        type(qmcl_closure), intent(in) :: closure
        qmcl_closure_state_size = c_state_size(closure%handle)
    end function

    subroutine qmcl_closure_save(closure, state, error)
        type(qmcl_closure), intent(in) :: closure
        real(c_double), intent(out) :: state(:)
        type(qmcl_error), intent(out) :: error
        error%code = c_save(closure%handle, state, size(state, kind=c_int64_t), error)
    end subroutine

    subroutine qmcl_closure_restore(closure, state, error)
        type(qmcl_closure), intent(inout) :: closure
        real(c_double), intent(in) :: state(:)
        type(qmcl_error), intent(out) :: error
        error%code = c_restore(closure%handle, state, size(state, kind=c_int64_t), error)
    end subroutine
end module
