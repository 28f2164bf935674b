! Training and recording for a solver in Fortran 2008. qmcl_training.h says what each procedure does.
!
! Its options are optional arguments here. A communicator is that of `use mpi`, or comm%mpi_val of `use mpi_f08`.
module qmcl_training
    use, intrinsic :: iso_c_binding
    use qmcl, only: qmcl_array, qmcl_box, qmcl_error
    implicit none
    private

    public :: qmcl_trainer, qmcl_trainer_create, qmcl_trainer_tendency, qmcl_trainer_done, qmcl_trainer_free
    public :: qmcl_recorder, qmcl_recorder_create, qmcl_recorder_record, qmcl_recorder_done
    public :: qmcl_recorder_next_trajectory, qmcl_recorder_free

    integer(c_int), parameter, public :: QMCL_NO_PYTHON = 8, QMCL_TRAINING_FAILED = 9, QMCL_STOPPED = 75
    integer, parameter, public :: QMCL_NO_MPI = -1

    type :: qmcl_trainer
        type(c_ptr), private :: handle = c_null_ptr
    end type

    type :: qmcl_recorder
        type(c_ptr), private :: handle = c_null_ptr
    end type

    type, bind(c) :: qmcl_options
        type(c_ptr) :: mask = c_null_ptr
        integer(c_int) :: member = 0, overwrite = 0, ghosts = 0, quiet = 0
        type(c_ptr) :: team = c_null_ptr, faces = c_null_ptr
        real(c_double) :: interval = 0
        integer(c_int) :: trajectories = 0
    end type

    type, bind(c) :: qmcl_request
        type(c_ptr) :: action = c_null_ptr, config = c_null_ptr, path = c_null_ptr, box = c_null_ptr
        type(c_ptr) :: inputs = c_null_ptr, tendencies = c_null_ptr, time = c_null_ptr, handle = c_null_ptr
        type(qmcl_options) :: options
        integer(c_int) :: comm = 0, snapshots = 0
        integer(c_int) :: has_lengths = 1, input_count = 0, tendency_count = 0, face_count = 0
        integer(c_int) :: done = 0
    end type

    interface
        integer(c_int) function c_ask(request, error) bind(c, name="qmcl_ask_python")
            import
            type(qmcl_request), intent(inout) :: request
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_free(handle, error) bind(c, name="qmcl_free_in_python")
            import
            type(c_ptr), value :: handle
            type(qmcl_error), intent(out) :: error
        end function

        integer(c_int) function c_trainer_done(trainer) bind(c, name="qmcl_trainer_done")
            import
            type(c_ptr), value :: trainer
        end function

        integer(c_int) function c_recorder_done(recorder) bind(c, name="qmcl_recorder_done")
            import
            type(c_ptr), value :: recorder
        end function
    end interface

contains

    function for_c(text) result(letters)
        character(*), intent(in) :: text
        character(kind=c_char) :: letters(len_trim(text) + 1)
        letters = transfer(trim(text) // c_null_char, letters)
    end function

    subroutine ask(action, request, error)
        character(*), intent(in) :: action
        type(qmcl_request), intent(inout) :: request
        type(qmcl_error), intent(out) :: error
        character(kind=c_char), target :: letters(len(action) + 1)
        letters = for_c(action)
        request%action = c_loc(letters)
        error%code = c_ask(request, error)
    end subroutine

    subroutine create(action, config, path, comm, box, request, error, mask, member, overwrite)
        character(*), intent(in) :: action, config, path
        integer, intent(in) :: comm
        type(qmcl_box), intent(in), target :: box
        type(qmcl_request), intent(inout) :: request
        type(qmcl_error), intent(out) :: error
        type(qmcl_array), intent(in), target, optional :: mask
        integer, intent(in), optional :: member
        logical, intent(in), optional :: overwrite
        character(kind=c_char), target :: config_letters(len_trim(config) + 1), path_letters(len_trim(path) + 1)
        config_letters = for_c(config)
        path_letters = for_c(path)
        request%config = c_loc(config_letters)
        request%path = c_loc(path_letters)
        request%comm = int(comm, c_int)
        request%box = c_loc(box)
        if (present(mask)) request%options%mask = c_loc(mask)
        if (present(member)) request%options%member = int(member, c_int)
        if (present(overwrite)) request%options%overwrite = merge(1_c_int, 0_c_int, overwrite)
        call ask(action, request, error)
    end subroutine

    subroutine note_list(arrays, address, count)
        type(qmcl_array), intent(in), target, contiguous :: arrays(:)
        type(c_ptr), intent(inout) :: address
        integer(c_int), intent(out) :: count
        count = size(arrays, kind=c_int)
        if (count > 0) address = c_loc(arrays(1))
    end subroutine

    ! ---- Training ----

    subroutine qmcl_trainer_create(config, out, comm, box, trainer, error, ghosts, mask, team, member, overwrite, quiet)
        character(*), intent(in) :: config, out
        integer, intent(in) :: comm
        type(qmcl_box), intent(in) :: box
        type(qmcl_trainer), intent(out) :: trainer
        type(qmcl_error), intent(out) :: error
        integer, intent(in), optional :: ghosts, team, member
        type(qmcl_array), intent(in), optional :: mask
        logical, intent(in), optional :: overwrite, quiet
        type(qmcl_request) :: request
        integer(c_int), target :: team_handle
        if (present(ghosts)) request%options%ghosts = int(ghosts, c_int)
        if (present(quiet)) request%options%quiet = merge(1_c_int, 0_c_int, quiet)
        if (present(team)) then
            team_handle = int(team, c_int)
            request%options%team = c_loc(team_handle)
        end if
        call create("create_trainer", config, out, comm, box, request, error, mask, member, overwrite)
        trainer%handle = request%handle
    end subroutine

    subroutine qmcl_trainer_tendency(trainer, inputs, tendencies, error, time)
        type(qmcl_trainer), intent(inout) :: trainer
        type(qmcl_array), intent(in), target, contiguous :: inputs(:), tendencies(:)
        type(qmcl_error), intent(out) :: error
        real(c_double), intent(in), target, optional :: time
        type(qmcl_request) :: request
        request%handle = trainer%handle
        call note_list(inputs, request%inputs, request%input_count)
        call note_list(tendencies, request%tendencies, request%tendency_count)
        if (present(time)) request%time = c_loc(time)
        call ask("tendency", request, error)
    end subroutine

    logical function qmcl_trainer_done(trainer)
        type(qmcl_trainer), intent(in) :: trainer
        qmcl_trainer_done = c_trainer_done(trainer%handle) /= 0
    end function

    subroutine qmcl_trainer_free(trainer, error)
        type(qmcl_trainer), intent(inout) :: trainer
        type(qmcl_error), intent(out) :: error
        error%code = c_free(trainer%handle, error)
        trainer%handle = c_null_ptr
    end subroutine

    ! ---- Recording ----

    subroutine qmcl_recorder_create(config, path, snapshots, comm, box, recorder, error, trajectories, interval, &
                                    faces, mask, member, overwrite)
        character(*), intent(in) :: config, path
        integer, intent(in) :: snapshots, comm
        type(qmcl_box), intent(in) :: box
        type(qmcl_recorder), intent(out) :: recorder
        type(qmcl_error), intent(out) :: error
        integer, intent(in), optional :: trajectories, member
        real(c_double), intent(in), optional :: interval
        type(qmcl_array), intent(in), target, contiguous, optional :: faces(:)
        type(qmcl_array), intent(in), optional :: mask
        logical, intent(in), optional :: overwrite
        type(qmcl_request) :: request
        request%snapshots = int(snapshots, c_int)
        if (present(trajectories)) request%options%trajectories = int(trajectories, c_int)
        if (present(interval)) request%options%interval = interval
        if (present(faces)) call note_list(faces, request%options%faces, request%face_count)
        call create("create_recorder", config, path, comm, box, request, error, mask, member, overwrite)
        recorder%handle = request%handle
    end subroutine

    subroutine qmcl_recorder_record(recorder, inputs, error, time)
        type(qmcl_recorder), intent(inout) :: recorder
        type(qmcl_array), intent(in), target, contiguous :: inputs(:)
        type(qmcl_error), intent(out) :: error
        real(c_double), intent(in), target, optional :: time
        type(qmcl_request) :: request
        request%handle = recorder%handle
        call note_list(inputs, request%inputs, request%input_count)
        if (present(time)) request%time = c_loc(time)
        call ask("record", request, error)
    end subroutine

    logical function qmcl_recorder_done(recorder)
        type(qmcl_recorder), intent(in) :: recorder
        qmcl_recorder_done = c_recorder_done(recorder%handle) /= 0
    end function

    subroutine qmcl_recorder_next_trajectory(recorder, error)
        type(qmcl_recorder), intent(inout) :: recorder
        type(qmcl_error), intent(out) :: error
        type(qmcl_request) :: request
        request%handle = recorder%handle
        call ask("next_trajectory", request, error)
    end subroutine

    subroutine qmcl_recorder_free(recorder, error)
        type(qmcl_recorder), intent(inout) :: recorder
        type(qmcl_error), intent(out) :: error
        error%code = c_free(recorder%handle, error)
        recorder%handle = c_null_ptr
    end subroutine
end module
