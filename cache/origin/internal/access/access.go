// Package access finds the credentials that an origin is reached with and says
// where they may go.
//
// Secrets are read from their files at each use, so a rotated token or a
// renewed proxy certificate needs no remount. No error of this package holds
// a secret; errors name the file or the variable instead.
package access

import (
	"net"
	"strings"

	"github.com/rs/zerolog"
)

// Settings holds one source's credentials. The zero value discovers them from
// the environment. It must not change once it is in use.
type Settings struct {
	TokenFile    string
	CertFile     string // may hold the key too, as an X.509 proxy does
	KeyFile      string
	CAFile       string
	CADir        string
	User         string
	PasswordFile string
	// TrustedHosts may be given the credentials when the origin redirects to
	// them. See [Matches] for the patterns.
	TrustedHosts []string
	S3Endpoint   string
	S3Region     string
	S3Profile    string
	// Anonymous turns discovery from the environment off.
	Anonymous bool
	Log       zerolog.Logger
}

// Trusts reports whether credentials meant for fromHost may follow a redirect
// to toHost. Both are HOST:PORT. Another port is another server, which another
// user of that machine may run, so it has to be listed like any other host.
// The caller must also refuse to go from TLS to plain text.
func (s *Settings) Trusts(fromHost, toHost string) bool {
	return strings.EqualFold(fromHost, toHost) || Matches(s.TrustedHosts, toHost)
}

// Matches reports whether a pattern covers hostPort. A pattern is a host name,
// an address, "*.domain" or "*", with ":PORT" to cover that port alone.
func Matches(patterns []string, hostPort string) bool {
	host, port := splitHost(hostPort)
	for _, pattern := range patterns {
		wantHost, wantPort := splitHost(pattern)
		if wantPort != "" && wantPort != port {
			continue
		}
		if wantHost == host || wantHost == "*" {
			return true
		}
		if strings.HasPrefix(wantHost, "*.") && strings.HasSuffix(host, wantHost[1:]) {
			return true
		}
	}
	return false
}

func splitHost(hostPort string) (host, port string) {
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	return strings.ToLower(host), port
}
