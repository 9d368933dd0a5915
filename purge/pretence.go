package purge

import (
	"iter"
	"maps"
	"path"

	"pfcfs/monitor"
)

// pretence is the cache as it would be after a dry run's removals so far.
type pretence struct {
	Contents
	files map[string][]copyOf
	dirs  map[string]monitor.Holding // what each has lost
}

func newPretence(actual Contents) *pretence {
	return &pretence{actual, make(map[string][]copyOf), make(map[string]monitor.Holding)}
}

// frozen is a copy that later removals do not change.
func (p *pretence) frozen() *pretence {
	return &pretence{p.Contents, maps.Clone(p.files), maps.Clone(p.dirs)}
}

func (p *pretence) remove(file string, copies []copyOf, bytes, files int64) {
	p.files[file] = append(copies, p.files[file]...)
	for dir, own := file, true; len(dir) > 1; own = false {
		dir = path.Dir(dir)
		lost := p.dirs[dir]
		lost.Bytes += bytes
		lost.Files += files
		if own {
			lost.OwnBytes += bytes
			lost.OwnFiles += files
		}
		p.dirs[dir] = lost
	}
}

// deduct takes the removals off the figures of disks.
func (p *pretence) deduct(disks []monitor.Disk) {
	for _, copies := range p.files {
		for _, gone := range copies {
			disks[gone.disk].Cached -= gone.bytes
			disks[gone.disk].Files--
			for i := range disks {
				if disks[i].Device == disks[gone.disk].Device {
					disks[i].Used -= gone.bytes
					disks[i].InodesUsed--
				}
			}
		}
	}
}

func (p *pretence) remainder(disk int, file monitor.File) (monitor.File, bool) {
	for _, gone := range p.files[file.Path] {
		if disk == gone.disk || disk == monitor.AllDisks {
			if file.Bytes -= gone.bytes; file.Bytes <= 0 {
				return monitor.File{}, false
			}
		}
	}
	return file, true
}

func (p *pretence) Oldest(disk int, dir string, recursive bool) iter.Seq[monitor.File] {
	return func(yield func(monitor.File) bool) {
		for file := range p.Contents.Oldest(disk, dir, recursive) {
			if file, left := p.remainder(disk, file); left && !yield(file) {
				return
			}
		}
	}
}

func (p *pretence) File(disk int, path string) (monitor.File, bool) {
	file, ok := p.Contents.File(disk, path)
	if !ok {
		return file, false
	}
	return p.remainder(disk, file)
}

func (p *pretence) Holding(dir string) monitor.Holding {
	held, lost := p.Contents.Holding(dir), p.dirs[dir]
	return monitor.Holding{
		Bytes: held.Bytes - lost.Bytes, Files: held.Files - lost.Files,
		OwnBytes: held.OwnBytes - lost.OwnBytes, OwnFiles: held.OwnFiles - lost.OwnFiles,
	}
}

func (p *pretence) Subdirectories(dir string) []string {
	var names []string
	for _, name := range p.Contents.Subdirectories(dir) {
		if p.Holding(path.Join(dir, name)).Files > 0 {
			names = append(names, name)
		}
	}
	return names
}
