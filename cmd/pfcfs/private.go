package main

import (
	"errors"
	"fmt"
	"os"

	"pfcfs/cmd/pfcfs/internal/job"
	"pfcfs/fs"
)

// insideVariable tells a copy of this program that it is the one in the namespace.
const insideVariable = "PFCFS_INSIDE_NAMESPACE"

// whereMountable calls do where it can mount. If that is not here, or private
// is set, it runs the whole command line again in a namespace of its own.
func whereMountable(private bool, do func() error) error {
	if os.Getenv(insideVariable) != "" {
		_ = os.Unsetenv(insideVariable)
		return do()
	}
	obstacle := fs.Check().Mount
	if obstacle == nil && !private {
		return do()
	}
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil && obstacle != nil {
		return obstacle // which no namespace lifts
	}
	_ = device.Close()

	again, err := self(os.Args[1:]...)
	if err != nil {
		return err
	}
	again.Env = append(os.Environ(), insideVariable+"=1")
	job.Isolate(again)
	status, err := job.CatchSignals().Run(again)
	if err != nil {
		return errors.Join(obstacle, fmt.Errorf("cannot make a private namespace; user namespaces may be turned off: %w", err))
	}
	return exitStatus(status)
}
