package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/fs"
)

func umountCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:     "umount MOUNTPOINT",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until the cache is free for the next mount",
		Long: `Unmount, and wait until the daemon has saved its index and released its cache.
A mount whose daemon has died is cleared.`,
		Example: "  pfcfs umount ~/store",
		Args:    takes("MOUNTPOINT"),
		RunE:    func(cmd *cobra.Command, args []string) error { return unmount(cmd.Context(), args[0], force) },
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "unmount even if files are open; their next reads may fail")
	return cmd
}

func unmount(ctx context.Context, dir string, force bool) error {
	table, err := control.ReadTable()
	if err != nil {
		return err
	}
	at, err := table.Locate(dir)
	if err != nil {
		return err
	}
	mount := at.Mount
	switch {
	case !at.IsMountpoint():
		return fmt.Errorf("%s is not a mountpoint; it is under %s", dir, mount.Dir)
	case !mount.Alive():
		return fs.Unmount(mount.Dir, true)
	}
	if err := fs.Unmount(mount.Dir, force); errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%s is busy: end the programs that have files open or their directory in it, or use --force", mount.Dir)
	} else if err != nil {
		return err
	}
	if table.Shares(mount) {
		return nil // the daemon goes on serving the bind mounts that are left
	}
	// Copies in other mount namespaces, or open files, would keep it running.
	return mount.Stop(ctx)
}
