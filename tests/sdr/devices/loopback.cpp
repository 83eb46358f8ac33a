// A SoapySDR module whose antennas are a socket to the tests' simulated air (tests/support/air_server.py).
// It behaves as UHD's does: writes return at once, and each chain confirms a burst after its time.
//   driver=isaccd_loopback,air=PATH     the radio: six chains each way
//   driver=isaccd_loopback,stream=PATH  a user: one chain that receives
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <complex>
#include <cstring>
#include <poll.h>
#include <stdexcept>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

namespace {

using Sample = std::complex<float>;
constexpr size_t CHAINS = 6;
constexpr size_t PACKET = 4000;  // no call moves more, so callers have to loop
constexpr long long EPOCH_NS = 7000000000000;  // the device's clock is not the host's

class Loopback : public SoapySDR::Device {
  public:
    explicit Loopback(const SoapySDR::Kwargs &args) : is_user(args.count("stream")) {
        sockaddr_un address{AF_UNIX, {}};
        args.at(is_user ? "stream" : "air").copy(address.sun_path, sizeof address.sun_path - 1);
        air = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(air, reinterpret_cast<sockaddr *>(&address), sizeof address)) {
            close(air);
            throw std::runtime_error("nothing is plugged in");
        }
    }
    ~Loopback() override { close(air); }

    size_t getNumChannels(int) const override { return is_user ? 1 : CHAINS; }
    void setSampleRate(int, size_t, double hz) override { rate = std::min(hz, 25e6); }
    double getSampleRate(int, size_t) const override { return rate; }
    void setFrequency(int, size_t, double hz, const SoapySDR::Kwargs &) override { carrier = hz; }
    double getFrequency(int, size_t) const override { return carrier; }
    void setGain(int direction, size_t, double db) override { gains[direction] = std::clamp(db, 0.0, 31.5); }
    double getGain(int direction, size_t) const override { return gains[direction]; }
    bool hasHardwareTime(const std::string &) const override { return true; }
    long long getHardwareTime(const std::string &) const override {
        return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count() + EPOCH_NS;
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &, const std::vector<size_t> &,
                                  const SoapySDR::Kwargs &) override {
        return reinterpret_cast<SoapySDR::Stream *>(&handles[direction]);
    }
    void closeStream(SoapySDR::Stream *) override {
        for (auto &samples : burst) samples.clear();
    }
    int activateStream(SoapySDR::Stream *, int, long long, size_t count) override {
        listen = count;
        return 0;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t wanted, int &flags, long long time_ns,
                    long) override {
        const size_t count = std::min(wanted, PACKET);
        // A part with no time would leave at once, and one with the wrong time would tear the burst.
        if (!(flags & SOAPY_SDR_HAS_TIME)) throw std::runtime_error("samples with no time");
        if (burst[0].empty()) burst_ns = time_ns;
        if (std::abs(time_ns - burst_ns - burst[0].size() * 1e9 / rate) > 1) throw std::runtime_error("a torn burst");
        for (size_t chain = 0; chain < CHAINS; chain++) {
            const Sample *samples = static_cast<const Sample *>(buffers[chain]);
            burst[chain].insert(burst[chain].end(), samples, samples + count);
        }
        if (count == wanted && (flags & SOAPY_SDR_END_BURST)) send_burst();
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &chains, int &flags, long long &time_ns, long timeout_us) override {
        if (!unconfirmed) {
            if (!readable(timeout_us)) return SOAPY_SDR_TIMEOUT;
            long long status;
            receive(&status, sizeof status);
            if (status) return status;
            echo.resize(CHAINS * listen);
            receive(echo.data(), echo.size() * sizeof(Sample));
            unconfirmed = CHAINS;
            heard = 0;
        }
        chains = size_t{1} << --unconfirmed;
        flags = SOAPY_SDR_END_BURST | SOAPY_SDR_HAS_TIME;
        time_ns = burst_ns + 1;
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time_ns,
                   long timeout_us) override {
        if (is_user) return read_as_user(static_cast<Sample *>(buffers[0]), wanted);
        const size_t count = std::min({wanted, PACKET, listen - heard});
        for (size_t chain = 0; chain < CHAINS; chain++)
            std::memcpy(buffers[chain], &echo[chain * listen + heard], count * sizeof(Sample));
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = burst_ns + heard * 1e9 / rate;
        heard += count;
        return count ? count : SOAPY_SDR_TIMEOUT;
    }

  private:
    void send_burst() {
        const long long header[] = {burst_ns - EPOCH_NS, (long long)burst[0].size(), (long long)listen};
        transmit(header, sizeof header);
        for (auto &samples : burst) {
            transmit(samples.data(), samples.size() * sizeof(Sample));
            samples.clear();
        }
    }
    // The air sends each frame with its length first, and there is silence between frames.
    int read_as_user(Sample *samples, size_t wanted) {
        if (!readable(50000)) {
            std::fill_n(samples, 64, Sample{});
            return 64;
        }
        long long count;
        receive(&count, sizeof count);
        if (size_t(count) > wanted) return SOAPY_SDR_STREAM_ERROR;
        receive(samples, count * sizeof(Sample));
        return count;
    }
    bool readable(long timeout_us) {
        pollfd watched{air, POLLIN, 0};
        return poll(&watched, 1, timeout_us / 1000) > 0;
    }
    void transmit(const void *data, size_t size) {
        if (send(air, data, size, MSG_NOSIGNAL) != ssize_t(size)) throw std::runtime_error("unplugged");
    }
    void receive(void *data, size_t size) {
        if (recv(air, data, size, MSG_WAITALL) != ssize_t(size)) throw std::runtime_error("unplugged");
    }

    bool is_user;
    int air, handles[2];
    double rate = 0, carrier = 0, gains[2] = {};
    long long burst_ns = 0;
    size_t listen = 0, heard = 0, unconfirmed = 0;
    std::vector<Sample> burst[CHAINS], echo;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) { return {args}; }
SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new Loopback(args); }
SoapySDR::Registry registry("isaccd_loopback", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace
