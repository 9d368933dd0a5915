package control

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const (
	// clientPatience is how long a client may take to send a request or accept a frame.
	clientPatience = 30 * time.Second
	// maxGuests bounds the descriptors that other users can make the daemon hold.
	maxGuests = 32
)

var errStopping = errors.New("the mount is shutting down")

type handler struct {
	report bool
	serve  func(ctx context.Context, argument json.RawMessage, progress func(Progress)) (json.RawMessage, error)
}

// Server is the daemon's end of the socket.
type Server struct {
	name       string
	listener   *net.UnixListener
	owner      int
	allowOther bool
	handlers   map[string]handler
	guests     chan struct{}

	ctx      context.Context // ends at Drain
	cancel   context.CancelFunc
	running  sync.RWMutex // read-locked by every call, so that Drain can wait for them
	stopOnce sync.Once
	stopping chan struct{}
	closed   chan struct{}
}

// Listen opens a socket under a new random name. With allowOther, users other
// than this one and root may ask for reports.
func Listen(allowOther bool) (*Server, error) {
	var random [12]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	name := "pfcfs-" + hex.EncodeToString(random[:])
	listener, err := net.ListenUnix("unix", address(name))
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	s := &Server{
		name: name, listener: listener, owner: os.Geteuid(), allowOther: allowOther,
		handlers: map[string]handler{}, guests: make(chan struct{}, maxGuests),
		stopping: make(chan struct{}), closed: make(chan struct{}),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// Name is the socket's name, to be given to the mount as its source.
func (s *Server) Name() string { return s.name }

// Handle makes serve answer a call. It must come before Serve.
func Handle[A, R any](s *Server, call Call[A, R], serve func(context.Context, A) (R, error)) {
	HandleLong(s, call, func(ctx context.Context, argument A, _ func(Progress)) (R, error) {
		return serve(ctx, argument)
	})
}

// HandleLong is Handle for a call that reports progress, from one goroutine at
// a time and not after it returns.
func HandleLong[A, R any](s *Server, call Call[A, R], serve func(context.Context, A, func(Progress)) (R, error)) {
	s.handlers[call.name] = handler{
		report: call.report,
		serve: func(ctx context.Context, raw json.RawMessage, progress func(Progress)) (json.RawMessage, error) {
			var argument A
			if err := json.Unmarshal(raw, &argument); err != nil {
				return nil, fmt.Errorf("malformed %s request: %w", call.name, err)
			}
			result, err := serve(ctx, argument, progress)
			if err != nil {
				return nil, err
			}
			return json.Marshal(result)
		},
	}
}

// Serve answers calls until Close.
func (s *Server) Serve() {
	for {
		conn, err := s.listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of descriptors, which passes
			time.Sleep(100 * time.Millisecond)
		default:
			go s.answer(conn)
		}
	}
}

// Stopping is closed when a client has asked the daemon to stop.
func (s *Server) Stopping() <-chan struct{} { return s.stopping }

// Drain cancels the calls under way, waits for them, and refuses new ones.
func (s *Server) Drain() {
	s.cancel()
	s.running.Lock()
	defer s.running.Unlock()
}

// Close closes the socket. Clients take that to mean that the daemon has
// released everything, so it comes last.
func (s *Server) Close() {
	s.cancel()
	_ = s.listener.Close()
	close(s.closed)
}

func (s *Server) answer(conn *net.UnixConn) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	encoder := json.NewEncoder(conn)
	send := func(f frame) {
		_ = conn.SetWriteDeadline(time.Now().Add(clientPatience))
		if encoder.Encode(f) != nil {
			cancel()
		}
	}
	result, err := s.dispatch(ctx, cancel, conn, func(p Progress) {
		if ctx.Err() == nil {
			send(frame{Progress: &p})
		}
	})
	if err != nil {
		send(frame{Error: err.Error()})
		return
	}
	send(frame{Result: result})
}

func (s *Server) dispatch(ctx context.Context, hangUp func(), conn *net.UnixConn, progress func(Progress)) (json.RawMessage, error) {
	user, err := peerUser(conn)
	if err != nil {
		return nil, err
	}
	guest := user != s.owner && user != 0
	limit := int64(maxRequest)
	if guest {
		if !s.allowOther {
			return nil, fmt.Errorf("permission denied: the mount belongs to user %d and was made without --allow-other", s.owner)
		}
		select {
		case s.guests <- struct{}{}:
			defer func() { <-s.guests }()
		default:
			return nil, errors.New("too many requests from other users; try again")
		}
		limit = maxGuestRequest
	}
	denied := fmt.Errorf("permission denied: only root and the mount's owner (user %d) may change it", s.owner)

	var req request
	_ = conn.SetReadDeadline(time.Now().Add(clientPatience))
	if err := json.NewDecoder(io.LimitReader(conn, limit)).Decode(&req); err != nil {
		if guest { // no request for a report is that long
			return nil, denied
		}
		return nil, fmt.Errorf("malformed or oversized request: %w", err)
	}
	_ = conn.SetReadDeadline(time.Time{})

	h, known := s.handlers[req.Call]
	switch {
	case guest && !h.report:
		return nil, denied
	case req.Call == stop.name:
		s.stopOnce.Do(func() { close(s.stopping) })
		<-s.closed
		return json.Marshal(None{})
	case !known:
		return nil, fmt.Errorf("this mount's daemon has no %q command; it may be an older version", req.Call)
	}

	go func() {
		_, _ = io.CopyN(io.Discard, conn, maxGuestRequest)
		hangUp()
	}()
	s.running.RLock()
	defer s.running.RUnlock()
	if s.ctx.Err() != nil {
		return nil, errStopping
	}
	result, err := h.serve(ctx, req.Argument, progress)
	if err != nil && s.ctx.Err() != nil {
		err = errStopping
	}
	return result, err
}
