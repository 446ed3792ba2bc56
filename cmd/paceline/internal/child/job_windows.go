package child

import (
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/windows"
)

// tieToParent puts a program in a job that Windows ends with this process. What the program
// starts is left out, so that it can outlast the run. If that fails the program runs untied.
func tieToParent(program *os.Process) (release func()) {
	job, err := windows.CreateJobObject(nil, nil)
	if err != nil {
		return func() {}
	}
	limits := new(windows.JOBOBJECT_EXTENDED_LIMIT_INFORMATION)
	limits.BasicLimitInformation.LimitFlags = windows.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | windows.JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK
	var pinned runtime.Pinner // the call takes its address as a number
	pinned.Pin(limits)
	defer pinned.Unpin()
	_, err = windows.SetInformationJobObject(job, windows.JobObjectExtendedLimitInformation, uintptr(unsafe.Pointer(limits)), uint32(unsafe.Sizeof(*limits)))
	if err == nil {
		_ = program.WithHandle(func(handle uintptr) { _ = windows.AssignProcessToJobObject(job, windows.Handle(handle)) })
	}
	return func() { _ = windows.CloseHandle(job) }
}
