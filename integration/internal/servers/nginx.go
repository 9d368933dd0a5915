package servers

import (
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
)

// Listing says how a web server lists directories.
type Listing int

// The ways to list a directory.
const (
	WebDAV Listing = iota
	HTMLIndex
	NoListing
)

// NginxOptions configures [Nginx]. The zero value is open WebDAV over plain HTTP.
type NginxOptions struct {
	Listing        Listing
	TLS            *KeyPair
	HTTP2          bool   // offer HTTP/2; needs TLS
	ClientCAFile   string // require a client certificate from this authority
	User, Password string // require basic authentication
	Token          string // require this bearer token
	Extra          string // directives for the server block, which sets root
}

// Nginx serves dir with nginx.
func Nginx(t T, dir string, options NginxOptions) *Server {
	t.Helper()
	binary := Need(t, "nginx")
	var module string
	if options.Listing == WebDAV {
		module = "load_module " + NeedFile(t, "/usr/lib/nginx/modules/ngx_http_dav_ext_module.so") + ";"
	}
	scheme := "http"
	if options.TLS != nil {
		scheme = "https"
	}
	return Launch(t, scheme, func(s *Server) *exec.Cmd {
		config := fmt.Sprintf(nginxConfig, module, s.Dir, dir, options.directives(t, s))
		return exec.Command(binary, "-p", s.Dir, "-c", writeFile(t, filepath.Join(s.Dir, "nginx.conf"), config))
	})
}

// Without a master there is one process, which keeps its user and its Pdeathsig.
const nginxConfig = `%[1]s
daemon off;
master_process off;
pid %[2]s/nginx.pid;
error_log stderr warn;
events { worker_connections 1000; }
http {
	log_format counted '$request_method $status $body_bytes_sent $request_uri $http_range';
	access_log %[2]s/access.log counted;
	client_body_temp_path %[2]s/temp;
	proxy_temp_path %[2]s/temp;
	fastcgi_temp_path %[2]s/temp;
	uwsgi_temp_path %[2]s/temp;
	scgi_temp_path %[2]s/temp;
	default_type application/octet-stream;
	sendfile on;
	log_not_found off;
	server {
		root "%[3]s";
		%[4]s
	}
}
`

func (o NginxOptions) directives(t T, s *Server) string {
	var lines []string
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	listen := s.Addr
	if o.TLS != nil {
		listen += " ssl"
		add("ssl_certificate %s; ssl_certificate_key %s; ssl_protocols TLSv1.2 TLSv1.3;", o.TLS.CertFile, o.TLS.KeyFile)
	}
	if o.HTTP2 {
		listen += " http2"
	}
	add("listen %s;", listen)
	if o.ClientCAFile != "" {
		add("ssl_client_certificate %s; ssl_verify_client on; ssl_verify_depth 4;", o.ClientCAFile)
	}
	switch o.Listing {
	case WebDAV:
		add("dav_ext_methods PROPFIND OPTIONS;")
	case HTMLIndex:
		add("autoindex on;")
	}
	if o.User != "" {
		sum := sha1.Sum([]byte(o.Password))
		line := o.User + ":{SHA}" + base64.StdEncoding.EncodeToString(sum[:]) + "\n"
		add("auth_basic test; auth_basic_user_file %s;", writeFile(t, filepath.Join(s.Dir, "passwords"), line))
	}
	if o.Token != "" {
		add(`if ($http_authorization != "Bearer %s") { return 401; }`, o.Token)
	}
	return strings.Join(append(lines, o.Extra), "\n\t\t")
}

// Request is one line of a web server's access log.
type Request struct {
	Method string
	Path   string // unescaped, without the query
	Range  string // the Range header, or ""
	Status int
	Bytes  int64 // of the response's body
}

// Requests returns what nginx or Apache has answered so far. A request is
// logged just after its last byte is sent, so poll for the newest.
func (s *Server) Requests() []Request {
	s.t.Helper()
	text, err := os.ReadFile(filepath.Join(s.Dir, "access.log"))
	check(s.t, err)
	var requests []Request
	for line := range strings.Lines(string(text)) {
		fields := strings.Fields(line)
		if len(fields) != 5 || !strings.HasSuffix(line, "\n") {
			continue
		}
		request := Request{Method: fields[0], Range: strings.TrimPrefix(fields[4], "-")}
		request.Status, err = strconv.Atoi(fields[1])
		check(s.t, err)
		request.Bytes, err = strconv.ParseInt(fields[2], 10, 64)
		check(s.t, err)
		request.Path, _, _ = strings.Cut(fields[3], "?")
		if path, err := url.PathUnescape(request.Path); err == nil {
			request.Path = path
		}
		requests = append(requests, request)
	}
	return requests
}

// BytesSent returns the file data sent so far: the bodies of successful GETs
// of anything but a directory.
func (s *Server) BytesSent() int64 {
	s.t.Helper()
	var sum int64
	for _, request := range s.Requests() {
		if request.Method == "GET" && request.Status/100 == 2 && !strings.HasSuffix(request.Path, "/") {
			sum += request.Bytes
		}
	}
	return sum
}
