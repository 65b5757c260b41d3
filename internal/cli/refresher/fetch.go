package refresher

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
)

const maxRedirects = 5

// Fetch downloads the whole file before it calls use, so that neither a slow
// server nor a broken connection reaches the daemon.
func (s Source) Fetch(ctx context.Context, use func(io.Reader) error) error {
	file, err := os.CreateTemp("", "keyward-refresh")
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it has no name, and nothing to keep
	if err := os.Remove(file.Name()); err != nil {
		return err
	}
	size, err := s.download(ctx, file)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("it took longer than the timeout of %s", s.Timeout)
	} else if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err // without the URL
	}
	if err != nil {
		return fmt.Errorf("fetching from %s: %w", s.address.Host, err)
	}
	return use(io.NewSectionReader(file, 0, size))
}

func (s Source) download(ctx context.Context, to io.Writer) (size int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout.Duration)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL, nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("User-Agent", "keyward-refresh")
	client := http.Client{CheckRedirect: checkRedirect, Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: s.roots, MinVersion: tls.VersionTLS12},
		DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10,
	}}
	response, err := client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("the server answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	switch size, err = io.Copy(to, io.LimitReader(response.Body, s.limit+1)); {
	case err != nil:
		return 0, fmt.Errorf("the download was cut short: %w", err)
	case size == 0:
		return 0, errors.New("the file is empty")
	case size > s.limit:
		return 0, fmt.Errorf("the file is over the limit of %d MiB", s.limit>>20)
	}
	return size, nil
}

func checkRedirect(next *http.Request, before []*http.Request) error {
	switch {
	case len(before) > maxRedirects:
		return fmt.Errorf("it redirects more than %d times", maxRedirects)
	case before[len(before)-1].URL.Scheme == "https" && next.URL.Scheme != "https":
		return errors.New("it redirects from https to http")
	}
	next.Header.Del("Referer")
	return nil
}
