package monitor

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/common/expfmt"

	"github.com/keyward/keyward/internal/keys/keyring"
	"github.com/keyward/keyward/store"
)

// traffic counts requests. Its labels come from the route table and from the
// fixed set of problem codes, never from a request.
type traffic struct {
	requests *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
}

func newTraffic() traffic {
	t := traffic{
		prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "keyward_requests_total", Help: "Requests answered, by route and by problem code or ok.",
		}, []string{"route", "code"}),
		prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "keyward_request_duration_seconds", Help: "Time taken to answer.", Buckets: []float64{0.005, 0.025, 0.1, 0.25, 1, 2.5, 10},
		}, []string{"route"}),
	}
	// A rate needs a series to begin at zero.
	for _, code := range []string{"ok", "authentication_failed", "overloaded", "unavailable", "device_unavailable"} {
		t.requests.WithLabelValues("POST /v1/authenticate", code)
	}
	t.requests.WithLabelValues(NoRoute, "overloaded")
	return t
}

// NoRoute labels a request that reached no route.
const NoRoute = "none"

// Observe counts a request by its route's pattern and its problem's code, or "ok".
func (m *Monitor) Observe(route, code string, took time.Duration) {
	m.traffic.requests.WithLabelValues(route, code).Inc()
	m.traffic.seconds.WithLabelValues(route).Observe(took.Seconds())
	if code == "authentication_failed" {
		m.loginFailed.Store(true)
	}
	if code == "store_damaged" {
		m.integrity.suspected.Store(true)
	}
}

// WriteMetrics writes Prometheus's text format. Every name starts with
// "keyward_", so that node_exporter can serve them beside its own. What
// damage keeps it from reading is given as 0, or left out.
func (m *Monitor) WriteMetrics(ctx context.Context, w io.Writer) error {
	status, err := m.Status(ctx)
	if errors.Is(err, store.ErrDamaged) {
		m.integrity.suspected.Store(true)
		status.StoreDamage = []store.Damage{{Problem: err.Error()}}
	} else if err != nil {
		return err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.traffic.requests, m.traffic.seconds)
	status.addGauges(registry)
	families, err := registry.Gather()
	if err != nil {
		return err
	}
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(w, family); err != nil {
			return err
		}
	}
	return nil
}

func (s *Status) addGauges(registry *prometheus.Registry) {
	vector := func(name, help string, labels ...string) *prometheus.GaugeVec {
		v := prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "keyward_" + name, Help: help}, labels)
		registry.MustRegister(v)
		return v
	}
	gauge := func(name, help string, value float64) { vector(name, help).WithLabelValues().Set(value) }

	vector("info", "The build, profile and kind of device.", "version", "profile", "device").WithLabelValues(s.Version, s.Profile, string(s.Device.Kind)).Set(1)
	gauge("start_timestamp_seconds", "When the daemon started.", unix(s.StartedAt))
	gauge("scrape_timestamp_seconds", "When these metrics were read, by the system's clock.", unix(s.Time)-s.ClockLeadSeconds)
	gauge("clock_lead_seconds", "How far Keyward's time is ahead of the system's.", s.ClockLeadSeconds)
	gauge("device_up", "1 if the appliance can sign.", truth(s.DeviceError == ""))
	gauge("device_software", "1 if the device is an emulator.", truth(s.Device.Software))
	gauge("store_up", "1 if the appliance can commit.", truth(s.StoreError == ""))
	gauge("store_damaged", "1 if the last check of the store found damage, or reading these metrics met some.", truth(len(s.StoreDamage) > 0))
	gauge("store_check_timestamp_seconds", "When this node last checked the store, or 0.", unix(s.LastStoreCheck))
	gauge("disk_free_bytes", "Room beside the database.", float64(s.FreeBytes))
	gauge("store_used_bytes", "What the database has in use.", float64(s.Room.UsedBytes))
	gauge("store_limit_bytes", "The most that it can hold, or 0 if that is not known.", float64(s.Room.LimitBytes))
	gauge("backup_timestamp_seconds", "When the last backup was made, or 0.", unix(s.LastBackup))
	gauge("checkpoint_timestamp_seconds", "When the last checkpoint was signed, or 0.", unix(s.LastCheckpoint))
	gauge("audit_events", "Events in the audit log.", float64(s.Events))
	gauge("audit_unsigned_events", "Events after the last checkpoint.", float64(s.UnsignedEvents))
	gauge("outbox_messages", "Messages that wait for delivery, up to 1000.", float64(s.Messages))
	gauge("outbox_oldest_timestamp_seconds", "When the oldest of them was written, or 0.", unix(s.OldestMessage))
	gauge("proposals_pending", "Proposals that wait for custodians.", float64(len(s.Proposals)))
	if d := s.Directory; d != nil {
		gauge("directory_up", "1 while passes over the directory come to their end in time.", truth(d.Stopped == ""))
		gauge("directory_pass_timestamp_seconds", "When the last one ended, or 0.", unix(d.LastPass))
		gauge("directory_entries", "People whom it read.", float64(d.Entries))
		gauge("directory_problems", "Entries and subscribers that it could not follow in full.", float64(d.Problems))
		gauge("directory_held_suspensions", "Suspensions that wait for an officer.", float64(d.Held))
	}

	expiry := vector("certificate_expiry_timestamp_seconds", "When the certificate of a key in service ends.", "key")
	for _, key := range s.Keys {
		if !key.ExpiresAt.IsZero() && (key.State == keyring.Active || key.State == keyring.Published) {
			expiry.WithLabelValues(string(key.ID)).Set(unix(key.ExpiresAt))
		}
	}
	awaited := vector("node_awaited_keys", "Keys that a node of the cluster has yet to load.", "node")
	for _, node := range s.Nodes {
		awaited.WithLabelValues(node.Name).Set(float64(node.AwaitedKeys))
	}
	open := vector("alerts_open", "Alerts that no officer has dismissed.", "kind")
	for kind, count := range s.alertsByKind() {
		open.WithLabelValues(kind).Set(float64(count))
	}
}

func unix(t time.Time) float64 { return float64(max(t.Unix(), 0)) }

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
