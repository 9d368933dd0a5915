package slowlink

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"testing"
	"time"
)

// connect returns a connection through a new relay to a server that runs serve.
func connect(t *testing.T, options Options, serve func(net.Conn)) (*Relay, *net.TCPConn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			serve(conn)
		}
	}()
	relay, err := Start(listener.Addr().String(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(relay.Close)
	conn, err := net.Dial("tcp", relay.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return relay, conn.(*net.TCPConn)
}

// Only lower bounds on time are checked: load cannot break those.
func TestEachWindowCostsARoundTrip(t *testing.T) {
	const windows, size, roundTrip = 5, 256 << 10, 20 * time.Millisecond
	sent := make([]byte, windows*size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	relay, conn := connect(t, Options{RoundTrip: roundTrip, Window: size}, func(conn net.Conn) {
		all, _ := io.ReadAll(conn)
		_, _ = conn.Write(all)
	})
	start := time.Now()
	if _, err := conn.Write(sent); err != nil {
		t.Fatal(err)
	}
	if err := conn.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	got, err := io.ReadAll(conn)
	if err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("got %d of %d bytes back, or other bytes: %v", len(got), len(sent), err)
	}
	if took, least := time.Since(start), (2*windows-1)*roundTrip; took < least {
		t.Errorf("the echo took %v, less than %v", took, least)
	}
	if relay.Bytes() != int64(len(sent)) {
		t.Errorf("counted %d bytes, want %d", relay.Bytes(), len(sent))
	}
}

func TestCloseBreaksConnections(t *testing.T) {
	relay, conn := connect(t, Options{}, func(conn net.Conn) {
		_, _ = conn.Write([]byte{1})
		_, _ = io.Copy(io.Discard, conn)
	})
	if _, err := conn.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	relay.Close()
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("read after Close: %v, want the end of the stream", err)
	}
}
