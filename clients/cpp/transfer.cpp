// Moves money between two keys in one transaction, on the official FlatBuffers runtime.
//
//   flatc --cpp ../../schemas/wire.fbs
//   c++ -std=c++17 -I. transfer.cpp -o transfer
//   ./transfer 127.0.0.1 7457

#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdint>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

#include "wire_generated.h"

using namespace jube::wire;
using Builder = flatbuffers::FlatBufferBuilder;
using flatbuffers::Offset;

struct Refusal : std::runtime_error {
  explicit Refusal(const Error& error)
      : runtime_error(flatbuffers::GetString(error.message())), code(error.code()) {}
  ErrorCode code;
};

class Connection {
 public:
  Connection(const char* host, const char* port) {
    addrinfo wanted{}, *found;
    wanted.ai_socktype = SOCK_STREAM;
    if (int fault = getaddrinfo(host, port, &wanted, &found)) throw std::runtime_error(gai_strerror(fault));
    socket_ = socket(found->ai_family, SOCK_STREAM, 0);
    bool connected = connect(socket_, found->ai_addr, found->ai_addrlen) == 0;
    freeaddrinfo(found);
    if (!connected) {
      close(socket_);
      throw std::runtime_error("cannot connect; is jubed running there?");
    }
    int on = 1;
    setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  }
  Connection(const Connection&) = delete;
  ~Connection() { close(socket_); }

  // The response lives until the next call.
  const TxnResponse& run(Builder& builder, const std::vector<Offset<KeyEntry>>& keys,
                         const std::vector<Offset<Op>>& ops) {
    auto txn = CreateTxnRequestDirect(builder, &keys, nullptr, &ops);
    FinishSizePrefixedMessageBuffer(builder, CreateMessage(builder, ++last_id_, Body_TxnRequest, txn.Union()));
    send_all(builder.GetBufferPointer(), builder.GetSize());

    receive(sizeof(uint32_t));
    auto length = flatbuffers::ReadScalar<uint32_t>(reply_.data());
    if (length > kMaxFrameSize) throw std::runtime_error("the reply is not Jube's");
    receive(length);
    flatbuffers::Verifier verifier(reply_.data(), reply_.size());
    if (!VerifyMessageBuffer(verifier)) throw std::runtime_error("the reply is not Jube's");

    const Message* message = GetMessage(reply_.data());
    if (const Error* error = message->body_as_Error()) throw Refusal(*error);
    const TxnResponse* response = message->body_as_TxnResponse();
    if (message->id() != last_id_ || !response || flatbuffers::VectorLength(response->results()) != ops.size()) {
      throw std::runtime_error("the reply does not fit the request");
    }
    return *response;
  }

 private:
  static constexpr uint32_t kMaxFrameSize = 64 << 20;

  void send_all(const uint8_t* bytes, size_t size) {
    for (size_t done = 0; done < size;) done += moved(send(socket_, bytes + done, size - done, MSG_NOSIGNAL));
  }

  void receive(size_t size) {
    reply_.resize(size);
    for (size_t done = 0; done < size;) done += moved(recv(socket_, &reply_[done], size - done, 0));
  }

  static size_t moved(ssize_t count) {
    if (count <= 0) throw std::runtime_error("the connection was lost; a write may or may not have committed");
    return count;
  }

  int socket_;
  uint64_t last_id_ = 0;
  std::vector<uint8_t> reply_;
};

Offset<KeyEntry> writable(Builder& builder, uint32_t id, const std::string& key) {
  std::vector<uint8_t> bytes(key.begin(), key.end());
  return CreateKeyEntryDirect(builder, id, Mode_RW, &bytes);
}

template <typename T>
Offset<Op> op(Builder& builder, Offset<T> action) {
  return CreateOp(builder, ActionTraits<T>::enum_value, action.Union());
}

void set(Connection& jube, const std::string& key, int64_t number) {
  Builder b;
  jube.run(b, {writable(b, 0, key)}, {op(b, CreateSet(b, 0, Value_IntValue, CreateIntValue(b, number).Union()))});
}

void transfer(Connection& jube, const std::string& from, const std::string& to, int64_t amount) {
  Builder b;
  try {
    const auto& results = *jube.run(b, {writable(b, 0, from), writable(b, 1, to)},
                                    {op(b, CreateAssertIntBetween(b, 0, amount, INT64_MAX)),
                                     op(b, CreateAdd(b, 0, -amount)), op(b, CreateAdd(b, 1, amount))})
                               .results();
    std::cout << "moved " << amount << ": " << from << " has " << results[1]->sum() << ", " << to << " has "
              << results[2]->sum() << "\n";
  } catch (const Refusal& refusal) {
    if (refusal.code != ErrorCode_AssertFailed) throw;
    std::cout << "refused " << amount << ": " << from << " has too little\n";
  }
}

int main(int argc, char** argv) try {
  if (argc != 3) {
    std::cerr << "usage: transfer HOST PORT\n";
    return 2;
  }
  Connection jube(argv[1], argv[2]);
  set(jube, "ann", 100);
  set(jube, "bob", 0);
  transfer(jube, "ann", "bob", 30);
  transfer(jube, "ann", "bob", 500);
} catch (const std::exception& error) {
  std::cerr << "transfer: " << error.what() << "\n";
  return 1;
}
