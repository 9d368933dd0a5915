package faults_test

import (
	"compress/gzip"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/synthetic"
)

const errorPage = "<html><body>Down for maintenance</body></html>"

func isRead(r *http.Request) bool { return r.Method == http.MethodGet && r.Header.Get("Range") != "" }

// firstRange returns the first range that a request asks for.
func firstRange(r *http.Request) (offset, length int64) {
	var last int64
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &offset, &last)
	return offset, last + 1 - offset
}

// beginRange sends the header of a partial response.
func beginRange(w http.ResponseWriter, file synthetic.File, offset, length int64) {
	w.Header().Set("ETag", file.ETag())
	w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, offset+length-1, file.Size))
	w.WriteHeader(http.StatusPartialContent)
}

type wrongAnswer func(w http.ResponseWriter, r *http.Request, file synthetic.File)

var wrongAnswers = map[string]wrongAnswer{
	"another range": func(w http.ResponseWriter, r *http.Request, file synthetic.File) {
		offset, length := firstRange(r)
		beginRange(w, file, offset+1, length-1)
		_, _ = w.Write(file.Bytes(offset+1, length-1))
	},
	"compressed": func(w http.ResponseWriter, r *http.Request, file synthetic.File) {
		offset, length := firstRange(r)
		w.Header().Set("Content-Encoding", "gzip")
		beginRange(w, file, offset, length)
		body, _ := gzip.NewWriterLevel(w, gzip.NoCompression)
		_, _ = body.Write(file.Bytes(offset, length))
		body.Close()
	},
	"an error page with status 200": func(w http.ResponseWriter, _ *http.Request, _ synthetic.File) {
		_, _ = fmt.Fprint(w, errorPage)
	},
	"an error page of the file's size": func(w http.ResponseWriter, _ *http.Request, file synthetic.File) {
		w.Header().Set("Content-Length", fmt.Sprint(file.Size))
		_, _ = fmt.Fprint(w, errorPage, strings.Repeat(" ", int(file.Size)-len(errorPage)))
	},
	"an error page as the range": func(w http.ResponseWriter, r *http.Request, file synthetic.File) {
		offset, length := firstRange(r)
		beginRange(w, file, offset, length)
		_, _ = fmt.Fprint(w, errorPage)
	},
	"a redirect loop": func(w http.ResponseWriter, r *http.Request, _ synthetic.File) {
		http.Redirect(w, r, r.URL.Path, http.StatusFound)
	},
}

func TestAWrongAnswerIsNeitherServedNorStored(t *testing.T) {
	each(t, wrongAnswers, func(t *testing.T, answer wrongAnswer) {
		s := newSite(t, rig.Options{Config: "timeout = \"3s\"\n"})
		file := s.origin.Put("file.bin", 3*block+5)
		var given atomic.Int64
		s.origin.Inject(func(w http.ResponseWriter, r *http.Request) bool {
			if isRead(r) {
				given.Add(1)
				answer(w, r, file)
			}
			return isRead(r)
		})
		rig.Eventually(t, "a read meets the wrong answer", func() bool {
			if err := file.CheckPath(s.Path(file.Name)); !errors.Is(err, syscall.EIO) {
				t.Fatalf("got %v, want EIO", err)
			}
			return given.Load() > 0
		})
		if stored := s.settle().Tiers["ssd"].BytesWritten; stored != 0 {
			t.Errorf("%d bytes were stored", stored)
		}
		s.origin.Inject(nil)
		s.readOnceRecovered(file)
	})
}

// readOnceRecovered waits until a file can be read. Until then it must fail with EIO.
func (s *site) readOnceRecovered(file synthetic.File) {
	s.t.Helper()
	rig.Eventually(s.t, file.Name+" can be read", func() bool {
		err := file.CheckPath(s.Path(file.Name))
		if err != nil && !errors.Is(err, syscall.EIO) {
			s.t.Fatal(err)
		}
		return err == nil
	})
}

func TestAnOriginThatIgnoresRangeIsReadCorrectly(t *testing.T) {
	t.Parallel()
	s := newSite(t, rig.Options{})
	file := s.origin.Put("file.bin", 2*mib+5)
	s.origin.Inject(func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("Range")
		return false
	})
	open := s.open(file)
	for _, offset := range []int64{file.Size - 10, mib + 77, 3 * block} {
		rig.Must(t, file.Check(open, offset, 1000))
	}
	s.read(file)
	s.wantLog("ignores Range")
}
