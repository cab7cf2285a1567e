// sender PORT FRAMES: sends a known series of messages through the reference library.
// That library can only listen on every interface, so this connects to a relay on 127.0.0.1.
#include <cstdlib>

#include <igtlClientSocket.h>
#include <igtlImageMessage.h>
#include <igtlPositionMessage.h>
#include <igtlStatusMessage.h>
#include <igtlTrackingDataMessage.h>
#include <igtlTransformMessage.h>

static void send(igtl::Socket* socket, igtl::MessageBase* message, const char* name, int step) {
  igtl::TimeStamp::Pointer stamp = igtl::TimeStamp::New();
  stamp->SetTime(1000.0 + step / 8.0);
  message->SetDeviceName(name);
  message->SetTimeStamp(stamp);
  message->Pack();
  if (!socket->Send(message->GetPackPointer(), message->GetPackSize())) std::exit(1);
}

static void sendFrame(igtl::Socket* socket, int step) {
  igtl::Matrix4x4 matrix = {{0, -1, 0, float(step)}, {1, 0, 0, 2}, {0, 0, 1, 3}, {0, 0, 0, 1}};

  igtl::TransformMessage::Pointer transform = igtl::TransformMessage::New();
  transform->SetMatrix(matrix);
  send(socket, transform, "ProbeToTracker", step);

  float quaternion[4];
  igtl::MatrixToQuaternion(matrix, quaternion);
  igtl::PositionMessage::Pointer position = igtl::PositionMessage::New();
  position->SetPosition(step, 2, 3);
  position->SetQuaternion(quaternion);
  send(socket, position, "StylusToTracker", step);

  igtl::TrackingDataMessage::Pointer tools = igtl::TrackingDataMessage::New();
  for (const char* name : {"NeedleToTracker", "ReferenceToTracker"}) {
    igtl::TrackingDataElement::Pointer tool = igtl::TrackingDataElement::New();
    tool->SetName(name);
    tool->SetType(igtl::TrackingDataElement::TYPE_6D);
    tool->SetMatrix(matrix);
    tools->AddTrackingDataElement(tool);
  }
  send(socket, tools, "Tracker", step);

  igtl::StatusMessage::Pointer status = igtl::StatusMessage::New();
  status->SetCode(igtl::StatusMessage::STATUS_OK);
  send(socket, status, "Server", step);

  igtl::ImageMessage::Pointer image = igtl::ImageMessage::New();
  image->SetDimensions(5, 3, 1);
  image->SetScalarTypeToUint8();
  image->AllocateScalars();
  auto* pixels = static_cast<unsigned char*>(image->GetScalarPointer());
  for (int index = 0; index < 15; ++index) pixels[index] = index + step;
  send(socket, image, "Image_Image", step);
}

int main(int count, char** words) {
  if (count != 3) return 2;
  igtl::ClientSocket::Pointer socket = igtl::ClientSocket::New();
  if (socket->ConnectToServer("127.0.0.1", std::atoi(words[1])) != 0) return 1;
  for (int step = 0; step < std::atoi(words[2]); ++step) sendFrame(socket, step);
  socket->CloseSocket();
  return 0;
}
