package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"pfcfs/cmd/pfcfs/internal/control"
	"pfcfs/purge/textfile"
)

const (
	maxListSize = 256 << 20
	maxPathSize = 4096 // PATH_MAX
)

// pathList is the PATH... [--from LIST] of a command.
type pathList struct {
	from []string
	null bool
}

// batch is the paths that lie in one mount, in the order given.
type batch struct {
	mount control.Mount
	paths []control.Path
}

func (l *pathList) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&l.from, "from", nil, "also take paths from the file `LIST`, one a line; - is standard input")
	cmd.Flags().BoolVarP(&l.null, "null", "0", false, "LIST holds exact names ended by NUL, as from find -print0")
}

// locate sorts the paths by mount. One that is under none refuses them all.
func (l pathList) locate(args []string) ([]*batch, error) {
	if len(args) == 0 && len(l.from) == 0 {
		return nil, usagef("give a PATH or --from LIST")
	}
	table, err := control.ReadTable()
	if err != nil {
		return nil, err
	}
	var batches []*batch
	byMount := map[control.Mount]*batch{}
	add := func(name string) error {
		if len(name) > maxPathSize {
			return fmt.Errorf("a path of %d bytes is too long", len(name))
		}
		at, err := table.Locate(name)
		if err != nil {
			return err
		}
		if byMount[at.Mount] == nil {
			byMount[at.Mount] = &batch{mount: at.Mount}
			batches = append(batches, byMount[at.Mount])
		}
		byMount[at.Mount].paths = append(byMount[at.Mount].paths, at.Path)
		return nil
	}
	for _, name := range args {
		if err := add(name); err != nil {
			return nil, err
		}
	}
	for _, list := range l.from {
		if err := l.read(list, add); err != nil {
			return nil, err
		}
	}
	return batches, nil
}

func (l pathList) read(name string, add func(string) error) error {
	in := os.Stdin
	if name == "-" {
		name = "standard input"
	} else {
		var err error
		if in, err = os.Open(name); err != nil {
			return err
		}
		defer in.Close()
	}
	if l.null {
		return readExactNames(name, in, add)
	}
	return readLines(name, in, add)
}

// readLines reads a list as people write one: with blank lines, comments,
// stray spaces, and paths in the quotes that a spreadsheet or file manager adds.
func readLines(name string, in io.Reader, add func(string) error) error {
	text, err := textfile.ReadFrom(name, in, maxListSize)
	if err != nil {
		return err
	}
	number := 0
	for line := range strings.Lines(string(text)) {
		number++
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		if n := len(line); n > 2 && line[0] == '"' && line[n-1] == '"' {
			line = line[1 : n-1]
		}
		if err := add(line); err != nil {
			return fmt.Errorf("%s:%d: %w", name, number, err)
		}
	}
	return nil
}

func readExactNames(name string, in io.Reader, add func(string) error) error {
	data, err := io.ReadAll(io.LimitReader(in, maxListSize+1))
	if err == nil && len(data) > maxListSize {
		err = errors.New("the list is longer than 256 MiB")
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for path := range strings.FieldsFuncSeq(string(data), func(r rune) bool { return r == 0 }) {
		if err := add(path); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
